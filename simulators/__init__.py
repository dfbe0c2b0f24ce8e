"""Seeded streams of edges with their truth, for the demo, tests and benchmarks. Internal."""
