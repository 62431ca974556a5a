"""Many paths: the time loop, batching, statistics, devices and gradients."""
