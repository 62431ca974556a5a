"""One species at a time, with any others held at states that the run visits.

Seen so, it has a drift of its own that differs from site to site, and the estimates and checks
need look at only one species.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.posed import PosedProblem
from .._core.bounds import Bounds
from .._core.tracing import Numeric, detached, known, namespace
from .._domains.species_domain import SpeciesDomain
from .._problems.problem import correlations_of

# Species that are looked at, if all is known and if each look has to be compiled.
_MOST_SPECIES = {True: 5, False: 2}


class SpeciesView(NamedTuple):
    """One species of an `Analysis`. Its g is that of all its noises together."""

    analysis: Analysis
    row: int
    weights: Numeric = 1.0  # of each noise's variance

    @property
    def bounds(self) -> Bounds:
        return self.analysis.box.bounds[self.row]

    @property
    def unit(self) -> float:
        return float(self.analysis.unit[self.row])

    @property
    def start(self) -> tuple[float, float]:
        return tuple(self.analysis.start[:, self.row].tolist())

    @property
    def reach(self) -> tuple[float, float]:
        low, high = self.analysis.reach
        return float(low[self.row]), float(high[self.row])

    @property
    def is_alone(self) -> bool:
        return len(self.analysis.box.bounds) == 1

    def rates(
        self, u: Numeric, sites: Sequence[Numeric] = (), others: Numeric | None = None
    ) -> tuple[Numeric, Numeric]:
        """f and g. `others` are states that broadcast as the sites do, by default their mean."""
        others = self.analysis.trajectories.states.mean(axis=0) if others is None else others
        is_ours = np.arange(others.shape[-1]) == self.row
        states = namespace(u).where(is_ours, namespace(u).asarray(u)[..., None], others)
        values = self.analysis.stand_ins.actual.detached()(states, sites)[..., self.row]
        xp, noises = namespace(values, self.weights), abs(values[..., 1:]) * self.weights**0.5
        # Squares could leave the range of float32.
        size = noises.max(axis=-1, initial=0)
        shares = noises / xp.where((size > 0) & (size < np.inf), size, 1)[..., None]
        return values[..., 0], size * (shares**2).sum(axis=-1) ** 0.5


class PosedSpecies(NamedTuple):
    """One species of a `PosedProblem`."""

    domain: SpeciesDomain
    u0: Numeric
    span: tuple[float, float]  # the first and the last time
    view: SpeciesView
    correlation: Any  # that stands for its noises
    whole: PosedProblem


def posed_species(posed: PosedProblem, row: int) -> PosedSpecies:
    domain, correlations = posed.domain, correlations_of(posed.domain.problem)
    pairs = zip(correlations, posed.analysis.directions, strict=True)
    acting = [correlation for correlation, direction in pairs if row in direction.form.moved]
    correlation = None if not acting or any(x is None for x in acting) else acting[0]
    # White noise differs from the rest by the volume that a node stands for.
    weights = [
        1.0 if x is None or correlation is not None else detached(domain.space.cells.max())
        for x in correlations
    ]
    view = SpeciesView(posed.analysis, row, namespace(weights).asarray(weights))
    u0 = domain.with_species_first(posed.u0)[row]
    return PosedSpecies(domain.species[row], u0, posed.span, view, correlation, posed)


def judged_species(analysis: Analysis, hops: Numeric) -> tuple[int, ...]:
    """All of a few. Of many, those that react, scatter and move fastest, and the slowest."""
    count, most = len(hops), _MOST_SPECIES[analysis.is_known and known(hops) is not None]
    if count <= most:
        return tuple(range(count))
    speeds = known(hops, np.ones((count, 1))).sum(axis=1)
    rates, noisiness = abs(np.diagonal(analysis.slopes, 0, 1, 2)).max(axis=0), analysis.noisiness
    picks = [
        rates.argmax(),
        noisiness.argmax(),
        speeds.argmax(),
        speeds.argmin(),
        *np.argsort(-rates),
    ]
    return tuple(dict.fromkeys(map(int, picks)))[: most - (count > 4 * most)]
