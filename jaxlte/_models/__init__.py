"""The drift, the noises and the bounds as the user states them, and whether they are valid."""
