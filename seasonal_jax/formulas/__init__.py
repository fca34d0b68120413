"""Closed forms and series for R0 and the growth rate."""
