"""Commands: they wire the parts together. Internal."""
