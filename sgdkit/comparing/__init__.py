"""Comparing methods at equal budgets, on seeds that played no part in their tuning."""
