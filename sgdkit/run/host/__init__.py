"""The host's side of a run: rounds and progress."""
