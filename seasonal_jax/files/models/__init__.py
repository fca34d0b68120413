"""Model files, and the bundled examples."""
