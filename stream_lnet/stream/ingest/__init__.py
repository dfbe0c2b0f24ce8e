"""From events to the rolling window of closed bins."""
