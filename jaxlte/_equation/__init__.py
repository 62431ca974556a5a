"""The equation and its grid, with no numerics of time."""
