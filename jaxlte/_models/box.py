"""The bounds of all species."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._core.bounds import Bounds, anchor, extent
from .._core.tracing import Numeric, namespace

States = Float[np.ndarray, "*points species"]


class Box:
    """The bounds of all species, as arrays, and random states between them."""

    def __init__(self, bounds: Sequence[Bounds]) -> None:
        self.bounds = tuple(bounds)
        self.lower, self.upper = np.array(bounds).T
        self.origin, self.inward = np.array([anchor(pair) for pair in bounds]).T
        self.extent = np.array([extent(pair) for pair in bounds])
        self.ends = np.isfinite(bounds).sum(axis=1)  # how many are finite

    def distance(self, u: Numeric) -> Numeric:
        return abs(u - self.origin)

    def states(
        self, random: np.random.Generator, count: int, scales: Numeric, decades: tuple[float, float]
    ) -> States:
        """Inside the bounds. On an infinite interval they span those decades of `scales`."""
        shape = count, len(self.bounds)
        away = scales * 10 ** random.uniform(*decades, shape)
        # Nearer to a bound than this, rounding would hide how a coefficient vanishes.
        away = np.maximum(away, 1e-4 * abs(self.origin) * random.uniform(1, 2, shape))
        sign = np.where(self.ends, self.inward, random.choice([-1, 1], shape))
        near = 10 ** random.uniform(max(decades[0], -4), 0, shape)
        share = np.where(random.random(shape) < 0.5, random.uniform(0.01, 0.99, shape), near / 2)
        share = np.where(random.random(shape) < 0.5, share, 1 - share)
        return self.origin + np.where(self.ends == 2, share * self.extent, sign * away)

    def line(self, positions: np.ndarray, scales: Numeric, side: int) -> States:
        """States in which all species move away from their bounds as positive `positions` rise.

        It keeps as clear of the bounds as `states` does. `side` is for species that have none.
        """
        # Unequal, so that no difference of two species stays 0.
        away = positions[:, None] * np.random.default_rng(0).uniform(1, 2, len(self.bounds))
        share = np.clip(away / (1 + away), 5e-5, 1 - 5e-5)
        away = np.maximum(scales * away, 1e-4 * abs(self.origin))
        sign = np.where(self.ends, self.inward, side)
        return self.origin + np.where(self.ends == 2, share * self.extent, sign * away)

    def nudges(self, scales: Numeric, share: float) -> Numeric:
        """Tiny moves in from the lower and the upper bounds, at least this share of each."""
        ends = np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0)
        return namespace(scales).maximum(share**2 * scales, share * ends) * np.array([[1], [-1]])
