"""The distributions of the time spent in a stage."""
