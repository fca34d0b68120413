"""Methods for renewal models of one type."""
