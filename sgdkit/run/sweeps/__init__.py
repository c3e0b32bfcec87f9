"""Many runs at once: grids, tiles and results."""
