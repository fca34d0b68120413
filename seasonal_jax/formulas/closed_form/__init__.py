"""Formulas for a model, derived in SymPy."""
