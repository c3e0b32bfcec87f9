"""Methods that revisit the examples to remove the noise."""
