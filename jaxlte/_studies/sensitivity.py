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
from .._problems.problem import is_noisy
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
    """Differences on one noise need paths that move smoothly, as those of rejection do not."""
    statistics = len(experiment.ts) * experiment.collector.recorded(0)
    is_smooth = not (experiment.is_exact and is_noisy(experiment.problem))
    if is_smooth and statistics > _FEW_STATISTICS + 2 * ravel_pytree(values)[0].size:
        return _by_differences(experiment, values, ranges, key, samples)
    found = estimate_gradient(experiment, to_working(values), key, samples, progress=False)
    columns = [np.reshape(x, (statistics, -1)) for x in jax.tree.leaves(found.gradient)]
    return Sensitivity(np.ravel(found.mean), np.concatenate(columns, axis=1, dtype=float), 1e-5)


def _by_differences(
    experiment: Experiment, values: Values, ranges: dict[str, Range], key: Array, samples: int
) -> Sensitivity:
    def step(x: np.ndarray, low: float, high: float) -> np.ndarray:
        size = np.where(np.isfinite([low, high]).any(), np.minimum(x - low, high - x), abs(x).max())
        return _STEP * np.where(size > 0, size, 1)

    flat, unravel = ravel_pytree(to_working(values))
    steps = {n: jax.tree.map(lambda x, n=n: step(x, *ranges[n]), values[n]) for n in values}
    run, span = (
        compiled(Experiment.mean, experiment.layout.platform),
        (np.int32(0), np.int32(samples)),
    )

    def mean(numbers: np.ndarray) -> np.ndarray:
        found, (_, flags) = run(experiment, unravel(jnp.asarray(numbers)), key, samples, span)
        return np.asarray(raise_faults(found, flags), float).ravel()

    centre, columns = np.asarray(flat), []
    for k, change in enumerate(np.asarray(ravel_pytree(to_working(steps))[0])):
        shift = change * (np.arange(len(centre)) == k)
        above, below = centre + shift, centre - shift
        columns.append((mean(above) - mean(below)) / (above[k] - below[k]))
    return Sensitivity(mean(centre), np.transpose(columns), _STEP / 3)
