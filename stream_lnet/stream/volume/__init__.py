"""Alerts on how many events there are, whoever sends them."""
