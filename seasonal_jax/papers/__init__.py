"""The published figures and numbers, recomputed."""
