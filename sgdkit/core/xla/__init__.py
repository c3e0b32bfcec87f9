"""Platforms, devices, control flow under `vmap`, and the differences between JAX's releases."""
