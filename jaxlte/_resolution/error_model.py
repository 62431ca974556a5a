"""The errors of a step: those of each species, and those of their acting on one another."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.directions import all_commute
from .._analysis.trajectories import Paces, linearised
from .._core.tracing import Numeric, known, namespace
from .estimates import SpeciesErrors, smooth_errors
from .forcing import Forcing
from .knots import Bends
from .scheme_traits import SchemeTraits
from .survey import SpaceSurvey


class Coupling(NamedTuple):
    """The rates at which species act on one another. One alone has none."""

    growth: Numeric = 0.0  # the fastest at which a small change grows
    turning: Numeric = 0.0  # the fastest oscillation
    passing: Numeric = 0.0  # at which a change of one species shows in the others
    following: Numeric = 0.0  # at which a species follows one that moves at another pace
    contrast: Numeric = 0.0  # of the diffusivities of species that act on each other, from 0 to 1


class ErrorModel(NamedTuple):
    """All that the errors of a step depend on."""

    parts: tuple[SpeciesErrors, ...]  # of the species that tell most
    rows: tuple[int, ...]  # the species of the parts
    hops: Numeric  # of every species, along each axis
    coupling: Coupling
    clash: Numeric  # the product of the rates of two noises that do not commute, for unit strength

    @property
    def duration(self) -> float:
        return self.parts[0].duration

    @property
    def forcings(self) -> tuple[Forcing, ...]:
        return sum((part.forcings for part in self.parts), ())

    @property
    def bends(self) -> tuple[Bends, ...]:
        return sum((part.bends for part in self.parts), ())

    @property
    def pull(self) -> Numeric:
        return _largest([self.coupling.turning, *(part.pull for part in self.parts)])

    @property
    def space(self) -> SpaceSurvey:
        """With the fastest transport, and a correlation if the noises all have one."""
        noisy = [part.space for part in self.parts if known(part.table.g.any(), True)]
        white = (space for space in noisy if space.correlation is None)
        return next(white, (*noisy, self.parts[0].space)[0])._replace(hops=self.hops.max(axis=0))

    @property
    def is_uneven(self) -> Numeric:
        def departs(part: SpeciesErrors) -> Numeric:
            is_noisy = part.space.strength * part.table.g.max() > 0
            is_given = (part.start.high > part.start.low) | (part.space.leak > 0)
            is_given |= part.space.is_network | part.space.is_carried
            return is_noisy | is_given | part.varies_in_space

        return functools.reduce(lambda a, b: a | b, map(departs, self.parts)) | (
            len(self.parts) < len(self.hops)
        )

    def smooth_errors(self, traits: SchemeTraits, dt: Numeric) -> dict[str, Numeric]:
        xp, each = namespace(self, dt), [smooth_errors(part, traits, dt) for part in self.parts]
        errors = {cause: _largest([part[cause] for part in each]) for cause in each[0]}
        ringing = 4 * self.hops.sum(axis=1).max() * dt * (traits.heat == "explicit")
        errors["stability"] = xp.where(ringing > 2.001, 1e3, errors["stability"])
        jointly = {"reaction": self._splitting(traits, dt), "noise": self._noise(dt)}
        for cause, error in jointly.items():
            errors[cause] = xp.maximum(errors[cause], xp.minimum(xp.nan_to_num(error), 1e3))
        return errors

    def _splitting(self, traits: SchemeTraits, dt: Numeric) -> Numeric:
        xp, hop = namespace(self, dt), self.hops.sum(axis=1).max()
        swift = xp.maximum(self.coupling.growth, self.coupling.turning)
        # An exchange that is faster than all else is in balance, whatever the step.
        rate = xp.minimum(xp.maximum(self.coupling.passing, swift), xp.maximum(3 * swift, 4 * hop))
        turn = xp.where(self.is_uneven & (hop > 0), rate, 0) * dt
        # Species that part in the transport are out of step until they react again.
        lag = 0.04 * self.coupling.contrast * (traits.halved is None)
        lag = lag + 0.07 * (traits.heat in ("stencil", "explicit", "implicit"))
        # In a wave or a pattern that grows, an error builds up from turn to turn.
        lasting = xp.clip(swift * self.duration / 8, 1, 8) ** 0.5
        error = lag * turn + 0.05 * (1 + self.coupling.contrast) * lasting * turn**2
        if traits.halved is None:
            error = (
                error
                + 0.15
                * xp.where(self.is_uneven, xp.minimum(self.coupling.following, 4 * hop), 0)
                * dt
            )
        if traits.is_euler:
            foldings = xp.maximum(
                self.coupling.turning * self.duration,
                xp.minimum(self.coupling.growth * self.duration, 8),
            )
            fastest = xp.maximum(self.coupling.passing, swift) * dt
            error = error + swift * dt / 2 * foldings + 0.1 * fastest**2
        return error

    def _noise(self, dt: Numeric) -> Numeric:
        """A kick in the middle of a step passes to the others as if it had all come then."""
        xp = namespace(self, dt)
        strength = _largest([part.space.strength for part in self.parts])
        is_noisy = _largest([part.space.strength * part.table.g.max() for part in self.parts]) > 0
        rate = xp.where(is_noisy, xp.maximum(self.coupling.passing, self.coupling.turning), 0)
        return 0.05 * (rate * dt) ** 2 + 0.03 * self.clash * (strength * dt) ** 2


def _largest(values: Sequence[Numeric]) -> Numeric:
    return functools.reduce(namespace(values).maximum, values)


def joined_errors(
    analysis: Analysis,
    parts: Sequence[SpeciesErrors],
    rows: tuple[int, ...],
    hops: Numeric,
    only_known: bool,
) -> ErrorModel:
    coupling, clash = Coupling(), 0.0
    if len(hops) > 1:
        coupling = _coupling(analysis, hops, parts[0].duration, only_known)
    if analysis.is_known and not all_commute(analysis.directions):
        clash = analysis.noisiness.max() ** 2 / 4
    return ErrorModel(tuple(parts), rows, hops, coupling, clash)


def _coupling(analysis: Analysis, hops: Numeric, duration: float, only_known: bool) -> Coupling:
    slopes, (states, sites) = analysis.slopes, analysis.trajectories[:2]
    if not analysis.is_known:
        probe = analysis.stand_ins.actual.detached()
        traced = linearised(probe, analysis.box, states, sites, 0 * analysis.unit)[1]
        slopes = 0 * slopes if only_known else traced
    xp, paces = namespace(slopes, hops), Paces.of(slopes)
    speeds, acts = hops.sum(axis=1), (analysis.slopes != 0).any(axis=0)
    gaps = abs(speeds[:, None] - speeds) / xp.maximum(speeds[:, None] + speeds, 1e-37)
    # A species that is only fed, at another's pace, follows it as quickly as it forgets.
    forgetting = abs(xp.diagonal(slopes, 0, 1, 2)).mean(axis=0)
    is_fed = (acts & ~np.eye(len(acts), dtype=bool)).any(axis=1)
    following = (forgetting * is_fed * (gaps * acts).max(axis=1)).max()
    growth, turning, passing = (xp.maximum(xp.quantile(x, 0.9), 0) for x in paces)
    least = is_fed.any() / duration * (not only_known or analysis.is_known)
    passing = _largest([passing, following, least])
    return Coupling(growth, turning, passing, following, (gaps * acts).max())
