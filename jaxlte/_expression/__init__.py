"""Python functions as staged programs and expression graphs, and what is read from those."""
