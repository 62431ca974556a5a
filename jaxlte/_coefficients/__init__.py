"""A coefficient, which may be a number, a formula, a function, a map or a value for each node."""
