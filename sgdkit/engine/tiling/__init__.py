"""Cutting the runs into tiles: what a step costs, the shapes that suit, and their arrays."""
