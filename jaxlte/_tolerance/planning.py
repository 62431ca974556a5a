"""The cheapest way from the levels so far to a tolerance: more paths, or finer levels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .error_bound import MIXED_COARSELY, Bound, ByLevel, Entries, Z

# The share of the tolerance that the bias may take, and the most further levels to weigh.
_MOST_BIAS, _MOST_LEVELS = 0.8, 24
# The estimated differences add their own noise to the bound.
_SPARE = 1.3


class Costs(NamedTuple):
    """Of each level, the finest first. Work is counted in nodes times steps."""

    spreads: ByLevel  # the standard deviation of one path
    work: Float[np.ndarray, "levels"]  # of one path
    paths: Float[np.ndarray, "levels"]  # so far
    growth: float  # of a path's work with each level
    least: int  # paths on a new level
    compiling: float  # a new level, as the work that could be done meanwhile

    @property
    def next_level(self) -> float:
        """The work of its first paths."""
        return self.least * self.work[0] * self.growth

    def refined(self) -> "Costs":
        return self._replace(
            spreads=np.concatenate([self.spreads[:1], self.spreads]),
            work=np.append(self.work[0] * self.growth, self.work),
            paths=np.append(0, self.paths),
        )


class Plan(NamedTuple):
    """What would probably reach the tolerance."""

    work: float
    more_levels: int
    paths: Float[np.ndarray, "levels"]
    sampling: Float[np.ndarray, "levels"]  # the work of the paths that are still to come


@np.errstate(all="ignore")
def plan(bound: Bound, hidden: Entries, costs: Costs, tolerance: Entries) -> Plan:
    """`hidden` is bias that the levels do not show."""
    is_open = bound.error + hidden > tolerance
    options = [_needs(x.weights, x.bias + hidden, costs, tolerance) for x in bound.readings]
    # Each entry takes the reading that suits it.
    cheapest = np.argmin([costs.work @ needs for needs in options], axis=0)
    needs = np.take_along_axis(np.array(options), cheapest[None, None], axis=0)[0]
    best = _planned(needs * is_open if is_open.any() else needs * 0, costs, 0)
    bias = np.min([reading.bias for reading in bound.readings], axis=0)
    for more in range(1, _MOST_LEVELS):
        costs, bias, hidden = costs.refined(), bias / bound.shrinkage, hidden / 2
        finer = _planned(_needs(MIXED_COARSELY, bias + hidden, costs, tolerance), costs, more)
        best = finer if finer.work < best.work else best
    return best


def _needs(weights: np.ndarray, bias: Entries, costs: Costs, tolerance: Entries) -> ByLevel:
    """The paths for each entry, shared among the levels so that their work is least."""
    weights = np.append(abs(weights), np.zeros(len(costs.work) - len(weights)))[:, None]
    spreads, roots = weights * costs.spreads / (tolerance - bias), np.sqrt(costs.work)[:, None]
    needs = (Z * _SPARE) ** 2 * spreads / roots * (spreads * roots).sum(axis=0)
    return np.where(bias > _MOST_BIAS * tolerance, np.inf, needs)


def _planned(needs: ByLevel, costs: Costs, more_levels: int) -> Plan:
    paths = np.nan_to_num(needs, nan=0, posinf=np.inf).max(axis=1)
    paths = np.maximum(paths, np.where(costs.paths > 0, costs.paths, costs.least))
    sampling = costs.work * (paths - costs.paths)
    return Plan(float(sampling.sum() + more_levels * costs.compiling), more_levels, paths, sampling)
