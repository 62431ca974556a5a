"""One species at a time, with the others held at states that the run visits.

Seen so, a species is a model of its own whose drift differs from site to site. Every estimate and
check for one species then serves for it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.joint_analysis import JointAnalysis
from .._analysis.posed import PosedProblem
from .._core.tracing import Numeric, detached, known, namespace
from .._models.noise_kinds import NoiseKind
from .._problems.problem import correlations_of
from .course import Course, samples_of
from .sampled_drift import SITES, SampledDrift
from .survey import SpaceSurvey, Start, Table
from .visited_range import VisitedRange, visited_between

# Species that are looked at, if all is known and if each look has to be compiled.
_MOST_SPECIES = {True: 5, False: 2}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SpeciesView(Analysis):
    """One species of a `JointAnalysis`. Its g is that of all its noises together."""

    joint: JointAnalysis
    row: int
    weights: Numeric  # of each noise's variance
    correlation: Any  # that stands for its noises

    def rates(
        self, u: Numeric, sites: Sequence[Numeric] = (), others: Numeric | None = None
    ) -> tuple[Numeric, Numeric]:
        """`others` are states that broadcast as the sites do. By default it is their mean."""
        probe = dataclasses.replace(self.joint.probe, function=detached(self.joint.probe.function))
        others = self.joint.trajectories.states.mean(axis=0) if others is None else others
        is_own = np.arange(others.shape[-1]) == self.row
        states = namespace(u).where(is_own, namespace(u).asarray(u)[..., None], others)
        values = probe(states, sites)[..., self.row]
        return values[..., 0], (self.weights * values[..., 1:] ** 2).sum(axis=-1) ** 0.5


def view_of(
    joint: JointAnalysis, row: int, u0: Numeric, correlations: Sequence[Any] = (), cell: Numeric = 1
) -> SpeciesView:
    """`cell` is the volume that a node stands for, by which white noise differs from the rest."""
    correlations = correlations or [None] * len(joint.directions)
    own = [c for c, x in zip(correlations, joint.directions, strict=True) if row in x.form.moved]
    correlation = None if not own or any(c is None for c in own) else own[0]
    weights = [cell if c is not None and correlation is None else 1.0 for c in correlations]
    low, high = (float(x[row]) for x in joint.reach)
    values = known(u0, np.array([low, high]))

    return SpeciesView(
        bounds=joint.box.bounds[row],
        drift=joint.program,
        diffusion=joint.program,
        is_known=joint.is_known,
        varies=joint.varies,
        start=(max(float(values.min()), low), min(float(values.max()), high)),
        reach=(low, high),
        span=float(joint.span[row]),
        noise_kind=NoiseKind.TABULATED,
        noise_scale=1.0,
        ends=(),
        steepness=np.inf,
        joint=joint,
        row=row,
        weights=namespace(weights).asarray(weights),
        correlation=correlation,
    )


def species_posed(posed: PosedProblem, rows: Sequence[int]) -> list[PosedProblem]:
    """Each of these species as a problem of its own."""
    domain, correlations = posed.domain, correlations_of(posed.domain.problem)
    starts = namespace(posed.u0).moveaxis(posed.u0, -1 - domain.space.ndim, 0)
    cell = detached(domain.space.cells.max())
    return [
        PosedProblem(
            domain.species[k],
            starts[k],
            posed.span,
            view_of(posed.analysis, k, starts[k], correlations, cell),
        )
        for k in rows
    ]


def telling_species(joint: JointAnalysis, hops: Numeric) -> tuple[int, ...]:
    """All of a few. Of many, those that react, scatter and move fastest, and the slowest."""
    count, most = len(hops), _MOST_SPECIES[joint.is_known and known(hops) is not None]
    if count <= most:
        return tuple(range(count))
    speeds = known(hops, np.ones((count, 1))).sum(axis=1)
    rates, noisiness = joint.own_rates, joint.noisiness
    picks = [
        rates.argmax(),
        noisiness.argmax(),
        speeds.argmax(),
        speeds.argmin(),
        *np.argsort(-rates),
    ]
    return tuple(dict.fromkeys(map(int, picks)))[: most - (count > 4 * most)]


class SampledSpecies(SampledDrift):
    """Each of its sites has its own state of the other species."""

    analysis: SpeciesView
    others: Numeric | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        joint, row = self.analysis.joint, self.analysis.row
        # From the state where the species' own rate is least to that where it is greatest.
        order = np.argsort(joint.slopes[:, row, row])
        self.others = joint.trajectories.states[
            order[np.linspace(0, len(order) - 1, SITES).astype(int)]
        ]

    def rates(self, u: Numeric, times: Numeric) -> tuple[Numeric, Numeric]:
        return self.analysis.rates(u, self.sites(times), self.others)

    def visited(
        self, table: Table, start: Start, space: SpaceSurvey, only_known: bool
    ) -> VisitedRange:
        """Over the range that the drift of all species visits, and that the noise adds."""
        view, xp = self.analysis, namespace(table, start, space)
        bottom, top = xp.minimum(view.reach[0], start.low), xp.maximum(view.reach[1], start.high)
        settled = view.joint.trajectories.settled[view.row]
        noiseless = visited_between(table, bottom, top, settled, view.bounds)
        recall = 1 / (abs(noiseless.slopes).mean() + 1 / self.duration)
        shared = xp.prod((1 + 8 * space.hops * recall) ** -0.5) if space.correlation is None else 1
        spread = (space.strength * shared * recall) ** 0.5 * noiseless.g.mean()
        return visited_between(table, bottom - spread, top + spread, settled, view.bounds)

    def size_under(self, course: Course, size: Numeric) -> Numeric:
        """A species that only a brief pulse feeds has no size along the trajectories."""
        if self.analysis.reach[1] > self.analysis.reach[0]:
            return size
        values = samples_of(course)
        xp = namespace(values, size)
        fed = (abs(xp.nan_to_num(values[1:])) * xp.diff(course.times)[:, None]).sum(axis=0)
        return xp.maximum(size, fed.mean())

    def noise_course(self, u: Numeric) -> Course | None:
        def values(times: Numeric) -> Numeric:
            return self.rates(u, times[:, None])[1]

        is_steady = all(x.at_reference is not None for x in self.analysis.joint.directions)
        return None if self.events is None or is_steady else Course(values, self.events, self.knots)
