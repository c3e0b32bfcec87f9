"""Methods that take one noisy gradient a step."""
