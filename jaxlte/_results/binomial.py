"""Intervals for a share of paths."""

import numpy as np
from scipy import special

from .._core.tracing import Numeric


def clopper_pearson(count: Numeric, samples: int) -> tuple[Numeric, Numeric]:
    """The exact 95% interval."""
    rest = samples - count
    low = np.where(count > 0, special.betaincinv(np.maximum(count, 1), rest + 1, 0.025), 0)
    high = np.where(rest > 0, special.betaincinv(count + 1, np.maximum(rest, 1), 0.975), 1)
    return low[()], high[()]
