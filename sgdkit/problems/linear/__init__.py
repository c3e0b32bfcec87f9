"""The linear model, and what its structure gives: products, constants and a duality gap."""
