"""The compiled side: loops of steps, programs over a tile, and their cache."""
