"""A mean less its controls, whose weights are fitted on the other half of the paths."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.moments import Moments, Summary
from .._core.tracing import Numeric, namespace, working_dtype
from .._ensemble.loop import Carry

# With fewer paths in a half than this for each control, their weights are all 0 or all 1.
_PATHS_FOR_A_WEIGHT, _MOST_CHANGE = 12, 4
# Few paths hide a control's rare large values, so it must cut the variance by 1.1 times, plus this
# over their number.
_DOUBT = 400


class CrossFit(Summary):
    """Joint moments in the even and in the odd paths.

    The variables are the statistic, what is left of it after all the controls, and each control.
    The second keeps the digits that a good control would cancel.
    """

    moments: Moments  # the last two axes are the half and the variable
    correlations: Numeric  # with one more of the variable

    @classmethod
    def of(
        cls,
        values: Float[Array, "*shape paths"],
        controls: Float[Array, "*shape controls paths"],
        batch: Carry,
    ) -> "CrossFit":
        xp = namespace(values, controls, batch.is_real)
        both = xp.stack([values, values - controls.sum(axis=-2)], axis=-2)
        variables, halves, correlations = xp.concatenate([both, controls], axis=-2), [], []
        for parity in range(2):
            is_in_half = batch.is_real & (batch.paths % 2 == parity)
            halves.append(half := Moments.of(variables, is_in_half))
            spread = xp.where(half.spread > 0, half.spread, 1)[..., None]
            units = xp.where(is_in_half, (variables - half.mean[..., None]) / spread, 0)
            correlations.append((units[..., None, :] * units[..., None, :, :]).sum(axis=-1))
        return cls(jax.tree.map(lambda *x: xp.stack(x, -2), *halves), xp.stack(correlations, -3))

    @np.errstate(all="ignore")
    def merged(self, other: "CrossFit") -> "CrossFit":
        ours, theirs = self.moments, other.moments
        both = ours.merged(theirs)
        spread = np.where(both.spread > 0, both.spread, 1)
        gap = (theirs.mean - ours.mean) * np.sqrt(ours.count * theirs.count / both.count)
        return CrossFit(
            both,
            _outer(ours.spread / spread) * self.correlations
            + _outer(theirs.spread / spread) * other.correlations
            + _outer(np.nan_to_num(gap) / spread),
        )

    @property
    def mean(self) -> Numeric:
        return self._estimate()[0]

    @property
    def stderr(self) -> Numeric:
        return self._estimate()[1]

    @np.errstate(all="ignore")
    def _estimate(self) -> tuple[Numeric, Numeric]:
        moments, counts = self.moments, self.moments.count[..., 0]
        weights = _weights(moments, self.correlations)[..., ::-1, :]
        # A control that has overflowed counts for nothing.
        is_finite = np.isfinite(moments.spread).all(axis=-1, keepdims=True)
        weights = np.where(is_finite, weights, np.arange(weights.shape[-1]) == 0)
        means, spreads = _combined(weights, moments, self.correlations)
        halves = (Moments(counts[..., k], means[..., k], 0.0, spreads[..., k]) for k in (0, 1))
        total = functools.reduce(Moments.merged, halves)
        # A control can take away all the sampling error, but not that of rounding.
        rounding = (
            2 * np.finfo(working_dtype()).eps * abs(total.mean) * weights[..., 1:].any((-2, -1))
        )
        return total.mean, np.hypot(total.stderr, rounding)


def _outer(x: np.ndarray) -> np.ndarray:
    return x[..., :, None] * x[..., None, :]


def _combined(
    weights: np.ndarray, moments: Moments, correlations: np.ndarray
) -> tuple[Numeric, Numeric]:
    """The mean and the spread of a weighted sum of the variables."""
    means, scaled = (np.where(weights == 0, 0, weights * x) for x in (moments.mean, moments.spread))
    size = np.maximum(abs(scaled).max(axis=-1), np.finfo(float).tiny)
    left = _outer(scaled / size[..., None]) * np.nan_to_num(correlations)
    return means.sum(axis=-1), size * np.sqrt(np.maximum(left.sum(axis=(-2, -1)), 0))


def _weights(moments: Moments, correlations: np.ndarray) -> np.ndarray:
    """Of the variables, as each half alone would choose them. The first two add up to 1."""
    spreads, count = np.nan_to_num(moments.spread, nan=np.inf, posinf=np.inf), moments.count[..., 0]
    correlations, controls = np.nan_to_num(correlations), spreads.shape[-1] - 2
    is_helped = spreads[..., 1] < 0.7 * spreads[..., 0]
    among = correlations[..., 2:, 2:] + 1e-6 * np.eye(controls)
    against = np.where(is_helped[..., None], correlations[..., 2:, 1], correlations[..., 2:, 0])
    slopes = np.linalg.solve(among, against[..., None])[..., 0]
    # Chance alone would explain about one part in `count` for each control.
    is_fitted = (slopes * against).sum(axis=-1) * count > 3 * (controls + 2)
    is_fitted &= (count >= _PATHS_FOR_A_WEIGHT * controls) & np.isfinite(spreads).all(axis=-1)
    base = np.where(is_helped, spreads[..., 1], spreads[..., 0])[..., None]
    is_used = is_fitted[..., None] & (spreads[..., 2:] > 0)
    fitted = np.where(is_used, -slopes * base / spreads[..., 2:], 0).clip(
        -_MOST_CHANGE, _MOST_CHANGE
    )
    weights = np.concatenate([np.stack([~is_helped, is_helped], axis=-1), fitted], axis=-1)
    plain = 1.0 * (np.arange(controls + 2) == 0)
    left = _combined(weights, moments, correlations)[1]
    is_worth = (left * np.sqrt(1.1 + _DOUBT / count) < spreads[..., 0]) & (count >= 4)
    # What is subtracted has the mean 0. If it does not look so, its rare values are still to come.
    mean, spread = _combined(weights - plain, moments, correlations)
    is_level = (abs(mean) * count < 4.5 * spread) | (left < 0.03 * spreads[..., 0])
    return np.where((is_worth & is_level)[..., None], weights, plain)
