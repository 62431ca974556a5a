"""A statistic over many values of a problem's numbers."""
