"""Model files, case files and stored results."""
