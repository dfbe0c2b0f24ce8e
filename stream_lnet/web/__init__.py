"""Dashboard, report, metrics and health. Internal."""
