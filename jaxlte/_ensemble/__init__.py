"""The time loop, and how batches of paths are run."""
