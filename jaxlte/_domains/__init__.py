"""A problem on its nodes: the cells, and the coefficients and rates at them."""
