"""Design matrices, and the conversion and checking of the user's data."""
