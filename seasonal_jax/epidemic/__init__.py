"""Trajectories, the final size and the endemic cycle."""
