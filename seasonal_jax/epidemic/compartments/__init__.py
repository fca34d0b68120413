"""Epidemics in compartment models."""
