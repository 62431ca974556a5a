"""Exact propagators of the discrete Laplacian."""
