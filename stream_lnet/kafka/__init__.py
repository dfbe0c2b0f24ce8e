"""Consuming, publishing, checkpoints and the service loop. Internal."""
