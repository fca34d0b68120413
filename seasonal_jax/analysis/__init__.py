"""Sweeps, sensitivity and calibration."""
