"""What runs and studies return. Nothing here knows how they are run."""
