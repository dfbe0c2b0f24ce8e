"""The estimate of a finished log. Internal."""
