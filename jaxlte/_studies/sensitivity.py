"""How the statistics of a fit respond to its numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._calls.gradient import Experiment, estimate_gradient
from .._core.compiler import compiled
from .._core.tracing import to_working
from .._domains.parameters import Values
from .._random.tally import raise_faults
from .ranges import Range

# Up to so many more statistics than runs for differences, each gets a backward sweep.
_FEW_STATISTICS = 32
# Of a number's size. It balances rounding against curvature in float32.
_STEP = 3e-3


class Sensitivity(NamedTuple):
    """The statistics and their derivatives."""

    mean: Float[np.ndarray, " statistics"]
    jacobian: Float[np.ndarray, "statistics numbers"]
    error: float  # relative, below which two columns count as parallel


def sensitivity_at(
    experiment: Experiment, values: Values, ranges: dict[str, Range], key: Array, samples: int
) -> Sensitivity:
    """By a backward sweep for each statistic, or by differences on one noise for each number."""
    statistics = len(experiment.ts) * experiment.collector.recorded(0)
    if experiment.is_smooth and statistics > _FEW_STATISTICS + 2 * ravel_pytree(values)[0].size:
        return _by_differences(experiment, values, ranges, key, samples)
    found = estimate_gradient(experiment, to_working(values), key, samples, progress=False)
    columns = [np.reshape(x, (statistics, -1)) for x in jax.tree.leaves(found.gradient)]
    return Sensitivity(np.ravel(found.mean), np.concatenate(columns, axis=1, dtype=float), 1e-5)


def _by_differences(
    experiment: Experiment, values: Values, ranges: dict[str, Range], key: Array, samples: int
) -> Sensitivity:
    def steps_of(x: np.ndarray, low: float, high: float) -> np.ndarray:
        """The first to try, and the longest."""
        room, size = np.minimum(x - low, high - x), abs(x).max() or 1
        steps = np.clip(room, size / 100, size), np.full(x.shape, max(size, 1))
        return np.minimum(_STEP * np.stack(steps, axis=-1), room[..., None] / 2)

    flat, unravel = ravel_pytree(to_working(values))
    steps = {n: jax.tree.map(lambda x, n=n: steps_of(x, *ranges[n]), values[n]) for n in values}
    run, span = (
        compiled(Experiment.mean, experiment.layout.platform),
        (np.int32(0), np.int32(samples)),
    )

    def mean(numbers: np.ndarray) -> np.ndarray:
        found, (_, flags) = run(experiment, unravel(jnp.asarray(numbers)), key, samples, span)
        return np.asarray(raise_faults(found, flags), float).ravel()

    centre, at_centre = np.asarray(flat), mean(np.asarray(flat))
    rounding = np.finfo(centre.dtype).eps * abs(at_centre).max()

    def column(index: int, step: float, longest: float) -> np.ndarray:
        shift = (step * (np.arange(len(centre)) == index)).astype(centre.dtype)
        above, below = centre + shift, centre - shift
        change = mean(above) - mean(below)
        # A number that is nearly 0 does not show its own scale.
        if abs(change).max() < 10 * rounding / _STEP and step < longest:
            return column(index, min(8 * step, longest), longest)
        return change / (above[index] - below[index] or 1)

    pairs = np.concatenate([x.reshape(-1, 2) for x in jax.tree.leaves(steps)])
    jacobian = np.transpose([column(k, *pair) for k, pair in enumerate(pairs)])
    return Sensitivity(at_centre, jacobian, _STEP / 3)
