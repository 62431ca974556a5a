"""Exact simulation of the pointwise SDE."""
