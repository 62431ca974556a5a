"""A model with its box or network, its boundaries, its movement and its start."""
