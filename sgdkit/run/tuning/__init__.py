"""A search for one setting that needs no range."""
