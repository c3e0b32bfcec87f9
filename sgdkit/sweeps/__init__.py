"""Sweeps of any loop, and their results. They know nothing of problems or methods."""
