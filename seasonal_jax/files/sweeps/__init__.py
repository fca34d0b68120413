"""The results of sweeps on disk."""
