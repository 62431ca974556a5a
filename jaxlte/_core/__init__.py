"""Helpers that know nothing of stochastic PDEs."""
