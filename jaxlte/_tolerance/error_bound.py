"""A 95% bound on the whole error, from the means on the last few levels.

Each level halves h. We do not assume the order: the limit is taken to lie between the extrapolation
for an error of h² and one for a mixture of h and h², each with its own sampling error. The two
agree only where the second order shows. Two levels that agree by chance pull them apart.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# The finest level comes first.
ByLevel = Float[np.ndarray, "levels entries"]
Entries = Float[np.ndarray, "entries"]

Z = 1.96
# Weights of the levels in each extrapolation.
_FINEST, _SECOND_ORDER = np.array([1.0, 0]), np.array([4, -1]) / 3
MIXED = np.array([8, -6, 1]) / 3
# This reads the part in h from coarser levels, which are cheap to sample.
MIXED_COARSELY = np.array([8, 2, -5, 1]) / 6
# Of the last difference, for the orders that neither allows for.
_MARGIN = 0.1


class Reading(NamedTuple):
    """One way to bound the error."""

    weights: np.ndarray  # of the levels, in its noisiest extrapolation
    error: Entries
    bias: Entries  # the part that more paths would probably leave


class Bound(NamedTuple):
    """The answer that the levels give."""

    mean: Entries
    stderr: Entries
    is_extrapolated: Bool[np.ndarray, "entries"]
    readings: list[Reading]
    shrinkage: Entries  # of the bias with each further level

    @property
    def error(self) -> Entries:
        return np.min([reading.error for reading in self.readings], axis=0)


class _Levels(NamedTuple):
    """Means and their standard errors."""

    means: ByLevel
    stderrs: ByLevel

    def combined(self, *weights: np.ndarray) -> tuple[Entries, Entries]:
        """With the first weights less the others. They may differ by entry."""
        total = np.zeros(self.means.shape)
        for sign, weight in zip((1, -1), weights, strict=False):
            total[: len(weight)] += sign * weight.reshape(len(weight), -1)
        # From the finest, so that large means keep the digits of their differences.
        value = (total * (self.means - self.means[0])).sum(0) + total.sum(0).round() * self.means[0]
        return value, np.hypot.reduce(total * self.stderrs, axis=0)

    def difference(self, level: int) -> tuple[Entries, Entries]:
        return self.combined(np.array([*[0.0] * level, 1, -1]))


@np.errstate(all="ignore")
def bound(means: ByLevel, stderrs: ByLevel, is_extrapolated: np.ndarray | None = None) -> Bound:
    """It takes three levels or more. `is_extrapolated` is otherwise judged from them."""
    levels = _Levels(means, stderrs)
    (last, last_noise), (before, before_noise) = levels.difference(0), levels.difference(1)
    is_clear, miss = abs(before) > 4 * before_noise, abs(before - 4 * last) - 0.3 * abs(before)
    if is_extrapolated is None:
        is_extrapolated = is_clear & (miss <= 0)
    centre, likely = (
        np.where(flags, _SECOND_ORDER[:, None], _FINEST[:, None])
        for flags in (is_extrapolated, is_clear & (miss <= 4 * last_noise))
    )
    # Below the first order, what is left is the rest of a geometric series.
    ratio, least_ratio = _slow_ratios(levels)
    rest = abs(last) / (np.maximum(ratio, 1.1) - 1)
    most_rest = (abs(last) + last_noise) / (np.maximum(least_ratio, 1.1) - 1)
    centre_noise = levels.combined(centre)[1]

    def reading(mixed: np.ndarray, *checked: np.ndarray) -> Reading:
        errors, biases = [most_rest + Z * centre_noise], [rest]
        for weights in (_SECOND_ORDER, mixed):
            errors.append(
                abs(levels.combined(weights, centre)[0]) + Z * levels.combined(weights)[1]
            )
            offset, noise = levels.combined(weights, likely)
            biases.append(abs(offset) - noise)
        for weights in checked:
            # Too noisy to be relied on, but it may still contradict the others.
            offset, noise = levels.combined(weights, centre)
            biases.append(abs(offset) - 2.5 * noise)
            errors.append(biases[-1] + Z * centre_noise)
        bias = np.maximum(np.max(biases, axis=0), 0) + _MARGIN * np.maximum(
            abs(last) - last_noise, 0
        )
        return Reading(mixed, np.max(errors, axis=0) + _MARGIN * abs(last), bias)

    readings = [reading(MIXED), *([reading(MIXED_COARSELY, MIXED)] if len(means) > 3 else [])]
    # Coarse levels can be erratic, so a slow rate is expected to last only if it has shown twice.
    earlier = _slow_ratios(_Levels(means[1:], stderrs[1:]))[0]
    shrinkage = np.clip(np.maximum(ratio, earlier), 2**0.5, 4)
    return Bound(*levels.combined(centre), is_extrapolated, readings, shrinkage)


def _slow_ratios(levels: _Levels) -> Float[np.ndarray, "2 entries"]:
    """That of the last two differences that stand clear of the noise, and the least it may be.

    They are infinite if the differences shrink as at the second order, or change their sign.
    """
    ratios = np.full((2, levels.means.shape[1]), np.inf)
    for level in range(min(len(levels.means) - 2, 2))[::-1]:
        (fine, noise), (coarse, its_noise) = map(levels.difference, (level, level + 1))
        ratio = coarse / fine
        least = (abs(coarse) - its_noise) / (abs(fine) + Z * noise)
        least = np.maximum(least, np.minimum(ratio, 1.3))
        usable = np.where((ratio > 0) & (ratio < 2.6), [ratio, least], np.inf)
        ratios = np.where(abs(fine) > 3 * noise, usable, ratios)
    return ratios
