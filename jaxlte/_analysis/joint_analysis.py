"""What is known of a model of several species, in one problem."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.tracing import (
    Numeric,
    detached,
    known,
    namespace,
    numpy_rules,
    to_working,
    working_dtype,
)
from .._expression.facts import polynomial_degree
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._models.coupled import Coupled, traced_numbers, typical_probe, written_probe
from .._models.faces import Faces
from .._models.joint_checks import examine_model
from .._models.joint_probe import Box, JointProbe
from .analysis import Scope
from .directions import Direction, directions_of, reads_site
from .rates import Rates
from .reach import sample_sites
from .trajectories import (
    STARTS,
    LipschitzBox,
    Paces,
    Trajectories,
    after_pulses,
    linearised,
    lipschitz_boxes,
    starting_states,
    travel,
)

# Up to so many species are held apart, if their drift is a function and if it is formulas.
_MOST_APART = {False: 6, True: 16}
_PULSE_SITES = 4096


class JointDrift(NamedTuple):
    """The drift, with what its flow needs to know."""

    rates: Rates
    faces: Faces
    negligible: np.ndarray  # for each species, a rate that can only be the limit 0 of a 0 / 0
    pace: float  # the usual rate at which departures grow or turn
    lipschitz_boxes: list[LipschitzBox]


@dataclasses.dataclass(frozen=True)
class JointAnalysis:
    """The drift, the direction and the law of each noise, and the scale of each species.

    If `is_known` is false, traced numbers enter. The forms were then read with the numbers that the
    model was built with, or with stand-ins, and `is_broken` says at run time if they differ.
    """

    box: Box
    drift: JointDrift
    directions: tuple[Direction, ...]
    is_apart: bool  # each species is a block of its own
    is_known: bool
    is_broken: Numeric
    scales: Numeric  # of each species: its distance from its bound at the start, or later if none
    trajectories: Trajectories
    slopes: np.ndarray  # the drift's Jacobian at each of its states, with the typical numbers
    noisiness: (
        np.ndarray
    )  # of each species: the variance that it gains in unit time, over its size²
    probe: JointProbe  # with the model's own numbers, in float64 if they are known
    working: JointProbe  # the same in the run's precision
    local: list[Numeric | Timed]  # what it reads of each node

    @property
    def varies(self) -> bool:
        return bool(self.local)

    @functools.cached_property
    def program(self) -> Pointwise:
        """All its coefficients as a function of one number, for whoever reads its operations."""

        def everything(function: Any, site: list[Numeric], u: Numeric) -> Numeric:
            return jnp.stack(function.at_site(*site)(jnp.full(len(self.box.bounds), u))).sum()

        return Pointwise.of(everything, detached(self.working.function), to_working(self.local))

    @property
    def pools(self) -> tuple[tuple[int, ...], ...]:
        return self.drift.faces.pools

    @property
    def own_rates(self) -> np.ndarray:
        """The fastest rate at which each species answers to itself."""
        return abs(np.diagonal(self.slopes, 0, 1, 2)).max(axis=0)

    @property
    def noise_kind(self) -> str:
        """For the record of a run."""
        kinds = ("/".join(sorted({group.kind for group in x.groups})) for x in self.directions)
        return ", ".join(kind or "none" for kind in kinds) or "none"

    @property
    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        return self.trajectories.low, self.trajectories.high

    @property
    def span(self) -> np.ndarray:
        box = self.box
        farthest = box.distance(np.array(self.reach)).max(axis=0)
        return np.where((box.ends < 2) & (farthest > 0), farthest, box.extent)


def analyse_jointly(model: Coupled, scope: Scope) -> JointAnalysis:
    """Refuse a model that is invalid where this problem goes, and say what a run needs of it.

    `scope.values` are states, each with the species along its last axis.
    """
    try:
        return _analysed(model, scope, typical_probe(model))
    except ValueError:
        if not traced_numbers(model):
            raise
    # Its zeros may be what makes it valid.
    return _analysed(model, scope, typical_probe(model, keeps_zeros=True))


@numpy_rules()
@np.errstate(all="ignore")
def _analysed(model: Coupled, scope: Scope, typical: JointProbe) -> JointAnalysis:
    box = Box(model.limits)
    working = written_probe(model, working_dtype())
    is_known = known(working.function) is not None
    probe = typical if is_known else working
    sampler = functools.partial(sample_sites, scope)
    values = np.concatenate([_known_states(x, box) for x in scope.values])
    duration = float(known(scope.span[1] - scope.span[0], 1.0))
    sites = [x[:STARTS] for x in sample_sites(scope)]
    starts = starting_states(values)
    if any(isinstance(x, Timed) for x in scope.local):
        pushed = after_pulses(typical, box, starts[0], sampler(_PULSE_SITES), duration)
        starts[STARTS - len(pushed) :] = pushed
    trajectories = travel(typical, box, starts, sites, duration)
    scales = _scales(box, values, trajectories, typical, duration)

    findings = examine_model(typical, model.noise_names, box, scales, sampler)
    if is_known and known(scope.values) is not None:
        _check_finite(typical, box, values, sites, findings.faces)
    is_apart = len(box.bounds) <= _MOST_APART[model.f.names_read is not None]

    def rates(index: int) -> Rates:
        local = to_working(scope.local)
        return Rates.of(working.fields[index], working.params, working.used, local, is_apart)

    directions, is_broken = directions_of(
        model, findings.noises, (typical, probe), rates, scope, (trajectories, scales, sampler)
    )
    slopes = linearised(typical, box, trajectories.states, trajectories.sites, scales)[1]
    paces = Paces.of(slopes)
    pace = float(np.quantile(np.maximum(paces.growth, paces.turning), 0.9))
    inside = box.states(np.random.default_rng(0), 32, scales, (-0.5, 0))
    sizes = np.nan_to_num(abs(typical(inside, sampler(32))[:, 0]), posinf=0).mean(axis=0)
    own, is_placed = rates(0), reads_site(model, model.f.names_read, scope)
    degree, boxes = polynomial_degree(own.function, len(scales) if is_apart else 1), []
    if degree <= 3 and is_known and not is_placed:
        boxes = lipschitz_boxes(typical, box, trajectories, scales)
        boxes = [LipschitzBox(box.lower, box.upper, boxes[0].steepness)] if degree <= 1 else boxes
    drift = JointDrift(own, findings.faces, 1e-8 * sizes, pace, boxes)
    variances = (
        np.nan_to_num(typical(trajectories.states, trajectories.sites)[:, 1:], posinf=0) ** 2
    )
    noisiness = (
        variances.sum(axis=1).mean(axis=0)
        / (box.distance(trajectories.states).mean(axis=0) + scales) ** 2
    )
    if known(start := detached(scope.values[0])) is None:
        xp = namespace(start)
        own = xp.nan_to_num(box.distance(start)).reshape(-1, len(scales)).max(axis=0)
        scales = xp.where(own > 0, own, xp.minimum(scales, own.max() + 1e-30))
    return JointAnalysis(
        box,
        drift,
        directions,
        is_apart,
        is_known,
        is_broken,
        scales,
        trajectories,
        slopes,
        noisiness,
        probe,
        working,
        scope.local,
    )


def _known_states(values: Numeric, box: Box) -> np.ndarray:
    """Without those outside a mask. Traced ones could be anywhere."""
    if known(values) is None:
        return box.states(np.random.default_rng(0), 8, box.extent, (-0.5, 0))
    states = np.reshape(values, (-1, len(box.bounds)))
    return states[np.isfinite(states).all(axis=1)]


def _scales(
    box: Box, starts: np.ndarray, trajectories: Trajectories, probe: JointProbe, duration: float
) -> np.ndarray:
    later = box.distance(np.array([trajectories.low, trajectories.high])).max(axis=0)
    noises = probe(trajectories.states, trajectories.sites)[:, 1:]
    scattered = np.nan_to_num(abs(noises), posinf=0).max(axis=(0, 1), initial=0) * duration**0.5
    first = box.distance(starts).max(axis=0)
    # A seed says little of a species that then grows a millionfold.
    scales = np.where(first > 0, np.maximum(first, np.minimum(1e-3 * later, 1e6 * first)), later)
    scales = np.where(scales > 0, scales, scattered)
    return np.where(scales > 0, scales, np.minimum(scales.max() or np.inf, box.extent))


def _check_finite(
    probe: JointProbe, box: Box, starts: np.ndarray, sites: list[np.ndarray], faces: Faces
) -> None:
    states = starting_states(starts)
    values = probe(states, sites)
    on_bound = ((states == box.lower) | (states == box.upper)).any(axis=1)
    is_limit = np.isnan(values) & np.array(faces.is_singular)[:, None] & on_bound[:, None, None]
    for state, field, row in np.argwhere(~np.isfinite(values) & ~is_limit)[:1]:
        shown = [row, *range(min(len(box.bounds), 5))]
        place = ", ".join(
            f"{probe.species[k]} = {states[state, k]:.3g}" for k in dict.fromkeys(shown)
        )
        raise ValueError(
            f"{'a noise' if field else 'the drift'} of {probe.species[row]} is not finite where "
            f"the run starts, at {place}. Change it, or start elsewhere."
        )
