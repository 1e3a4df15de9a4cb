"""Errors, linear algebra, batching, seeds and atomic files."""
