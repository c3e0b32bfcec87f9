"""A problem and a method on the engine: `solve`, streams, `sweep` and `tune`."""
