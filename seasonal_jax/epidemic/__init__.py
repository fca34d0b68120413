"""Trajectories and the final size."""
