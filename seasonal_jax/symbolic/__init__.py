"""Expressions and algebra in SymPy."""
