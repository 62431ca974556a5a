"""The exact step of each driftless noise, one law to a file."""
