"""Boundary counts, weak convergence and calibration."""
