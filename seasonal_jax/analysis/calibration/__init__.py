"""Estimates of parameters, with intervals, from case counts."""
