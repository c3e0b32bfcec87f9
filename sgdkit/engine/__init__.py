"""Runs any `Program` many times over. It knows nothing of problems or methods."""
