"""Methods on exact gradients, and their line searches."""
