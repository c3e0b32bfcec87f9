"""Roots, fixed points, restarts and running means."""
