"""The Poisson Tucker model: arrays in, arrays out. Internal."""
