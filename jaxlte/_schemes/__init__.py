"""One pure time step for each scheme."""
