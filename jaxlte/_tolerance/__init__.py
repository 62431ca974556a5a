"""An answer to a tolerance: finer levels and more paths, until the whole error is bounded."""
