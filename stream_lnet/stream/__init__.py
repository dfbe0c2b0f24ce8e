"""The engine: no I/O and no wall clock. Internal."""
