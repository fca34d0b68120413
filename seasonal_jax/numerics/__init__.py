"""Numerical tools that know no epidemiology."""
