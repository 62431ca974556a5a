"""Estimators of derivatives, and the backward pass."""
