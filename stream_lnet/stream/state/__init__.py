"""The stored form of an engine."""
