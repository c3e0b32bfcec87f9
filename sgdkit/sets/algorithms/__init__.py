"""The numerical work behind the projections."""
