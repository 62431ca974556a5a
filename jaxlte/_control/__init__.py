"""Control variates: sums of the noise whose mean is exactly 0, and that follow a statistic."""
