"""Renewal models with a population that runs out of susceptibles."""
