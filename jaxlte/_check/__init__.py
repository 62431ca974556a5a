"""What `jaxlte check` proves on a device. The tests and the benchmark share it."""
