"""Regularisation paths, and the summaries and intervals of a fit."""
