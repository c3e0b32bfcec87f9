"""Results as HTML, for notebooks and for reports. The charts are SVG, and nothing is a script."""
