"""Grids, data on grids of their own, and how that is placed on the nodes."""
