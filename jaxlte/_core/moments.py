"""Means and standard errors that stay accurate over any number of paths."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .tracing import Numeric, namespace


class Summary(eqx.Module):
    """What is kept of some paths' values: it has `mean` and `stderr`, and can be `merged`."""


class Moments(Summary):
    """The mean is `leading + correction`; `spread` is the root of the summed squared deviations.

    Keeping the root lets values near 1e-20 have a standard error in float32.
    """

    count: Numeric
    leading: Numeric
    correction: Numeric
    spread: Numeric

    @classmethod
    def of(cls, values: Float[Array, "*shape paths"], is_real: Bool[Array, "paths"]) -> "Moments":
        xp, count = namespace(values, is_real), is_real.sum().astype(values.dtype)
        share = 1 / xp.maximum(count, 1)
        leading = xp.where(is_real, values, 0).sum(axis=-1) * share
        deviations = xp.where(is_real, values - leading[..., None], 0)
        correction = deviations.sum(axis=-1) * share
        scale = xp.maximum(xp.abs(deviations).max(axis=-1), np.finfo(values.dtype).tiny)
        squares = ((deviations / scale[..., None]) ** 2).sum(axis=-1)
        spread = scale * xp.sqrt(xp.maximum(squares - count * (correction / scale) ** 2, 0))
        return cls(xp.broadcast_to(count, leading.shape), leading, correction, spread)

    @property
    def mean(self) -> Numeric:
        return self.leading + self.correction

    @property
    def stderr(self) -> Numeric:
        xp = namespace(self)
        pairs = xp.where(self.count > 1, self.count * (self.count - 1), np.nan)
        return self.spread / xp.sqrt(pairs)

    def merged(self, other: "Moments") -> "Moments":
        """Chan's update, with the sum compensated."""
        xp = namespace(self, other)
        count = self.count + other.count
        share = other.count / xp.maximum(count, 1)
        with np.errstate(invalid="ignore", over="ignore"):
            gap = (other.leading - self.leading) + (other.correction - self.correction)
            addend = self.correction + gap * share
            leading = self.leading + addend
            between = gap * xp.sqrt(self.count * share)
            spread = xp.hypot(xp.hypot(self.spread, other.spread), between)
            return Moments(count, leading, addend - (leading - self.leading), spread)


def map_moments(function: Any, *trees: PyTree[Moments]) -> PyTree:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Summary))
