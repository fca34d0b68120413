"""Methods for periodic matrix models."""
