"""Choosing the points of a sweep round by round, from how the earlier ones did."""
