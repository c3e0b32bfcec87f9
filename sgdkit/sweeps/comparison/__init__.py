"""The result of comparing tuned methods on fresh seeds."""
