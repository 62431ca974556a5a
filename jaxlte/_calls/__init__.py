"""The public calls that run paths."""
