"""Vectors, matrices and larger arrays over strata, read from files as others publish them."""

from .read import read_array

__all__ = ["read_array"]
