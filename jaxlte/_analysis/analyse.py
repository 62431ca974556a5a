"""From a model and its scope to an `Analysis`."""

import functools

import numpy as np

from .._core.tracing import Numeric, detached, known, namespace, numpy_rules, to_working
from .._expression.timed import Timed
from .._models.box import Box, States
from .._models.faces import Faces
from .._models.models import Model, equation_of
from .._models.probe import Probe
from .._models.stand_ins import StandIns
from .._models.validity import examine_equation
from .analysis import Analysis
from .directions import Direction, directions_of, scalar_direction
from .instants import refuse_instants
from .scalar_sde import ScalarSDE, scalar_sde
from .scope import Scope, sample_sites
from .trajectories import STARTS, Trajectories, after_pulses, starting_states, travel

_PULSE_SITES = 4096


def analyse(model: Model, scope: Scope) -> Analysis:
    """Refuse a model that is invalid where this problem goes, and say what a run needs of it."""
    stand_ins = StandIns(equation_of(model))
    try:
        return _analysed(stand_ins, scope)
    except ValueError:
        if not (stand_ins.traced_numbers and stand_ins.equation.numbers_as_built):
            raise
    # Its zeros may be what makes it valid.
    return _analysed(StandIns(stand_ins.equation, keeps_zeros=True), scope)


@numpy_rules()
@np.errstate(all="ignore")
def _analysed(stand_ins: StandIns, scope: Scope) -> Analysis:
    equation, local = stand_ins.equation, to_working(scope.local)
    box, sde = Box(equation.limits), _sde(stand_ins, scope)
    refuse_instants(stand_ins, scope)
    if sde is None:
        starts = np.concatenate([_known_states(x, box) for x in scope.states])
        trajectories = _travelled(stand_ins.typical, box, starts, scope)
        ranges = np.array([trajectories.low, trajectories.high])
        scales = _scales(stand_ins.typical, box, starts, trajectories, scope)
    else:
        starts, trajectories = np.array(sde.start)[:, None], _spread_over(sde.reach, scope)
        scales = np.array([sde.unit])
        ranges = box.origin + box.inward * scales[None]
    directions: tuple[Direction, ...]
    if sde is not None and not equation.has_species_axis:
        # Its whole line has been examined, which says more than states drawn at random.
        faces, directions = Faces.of_ends(sde.ends), (scalar_direction(sde, equation),)
        is_broken = np.False_
    else:
        sampler = functools.partial(sample_sites, scope)
        noises, faces = examine_equation(stand_ins.typical, box, scales, sampler)
        if stand_ins.is_known and known(scope.states) is not None:
            _check_finite(stand_ins.typical, box, starts, scope, faces)
        directions, is_broken = directions_of(stand_ins, noises, scope, local, ranges, scales)
    return Analysis(
        stand_ins=stand_ins,
        box=box,
        local=local,
        start=np.array([starts.min(axis=0), starts.max(axis=0)]),
        duration=_duration(scope),
        trajectories=trajectories,
        scales=scales if sde else _of_traced_start(scales, box, detached(scope.states[0])),
        typical_scales=scales,
        faces=faces,
        directions=directions,
        is_broken=is_broken,
        sde=sde,
    )


def _sde(stand_ins: StandIns, scope: Scope) -> ScalarSDE | None:
    """A `Coupled` model may break the assumptions that closed forms need, and then has none."""
    if not stand_ins.equation.is_scalar:
        return None
    if not stand_ins.equation.has_species_axis:
        return scalar_sde(stand_ins, scope)
    try:
        sde = scalar_sde(stand_ins, scope)
    except ValueError:
        return None
    # So may the stand-ins of its traced numbers, and then nothing is known of its ends.
    return sde if sde.typical else None


def _duration(scope: Scope) -> float:
    return float(known(scope.span[1] - scope.span[0], 1.0))


def _first_sites(scope: Scope) -> list[np.ndarray]:
    return [x[:STARTS] for x in sample_sites(scope)]


def _known_states(values: Numeric, box: Box) -> States:
    """Without those outside a mask. Traced ones could be anywhere."""
    if known(values) is None:
        return box.states(np.random.default_rng(0), 8, box.extent, (-0.5, 0))
    states = np.reshape(values, (-1, len(box.bounds)))
    return states[np.isfinite(states).all(axis=1)]


def _travelled(probe: Probe, box: Box, given: States, scope: Scope) -> Trajectories:
    starts, duration = starting_states(given), _duration(scope)
    if any(isinstance(x, Timed) for x in scope.local):
        pushed = after_pulses(probe, box, starts[0], sample_sites(scope, _PULSE_SITES), duration)
        starts[STARTS - len(pushed) :] = pushed
    return travel(probe, box, starts, _first_sites(scope), duration)


def _spread_over(reach: tuple[float, float], scope: Scope) -> Trajectories:
    states = np.linspace(*reach, STARTS)[:, None]
    return Trajectories(states, _first_sites(scope), states[0], states[-1], states.mean(axis=0))


def _scales(
    probe: Probe, box: Box, starts: States, trajectories: Trajectories, scope: Scope
) -> np.ndarray:
    later = box.distance(np.array([trajectories.low, trajectories.high])).max(axis=0)
    noises = probe(trajectories.states, trajectories.sites)[:, 1:]
    scattered = (
        np.nan_to_num(abs(noises), posinf=0).max(axis=(0, 1), initial=0) * _duration(scope) ** 0.5
    )
    first = box.distance(starts).max(axis=0)
    # A seed says little of a species that then grows a millionfold.
    scales = np.where(first > 0, np.maximum(first, np.minimum(1e-3 * later, 1e6 * first)), later)
    scales = np.where(scales > 0, scales, scattered)
    return np.where(scales > 0, scales, np.minimum(scales.max() or np.inf, box.extent))


def _of_traced_start(scales: np.ndarray, box: Box, start: Numeric) -> Numeric:
    if known(start) is not None:
        return scales
    xp = namespace(start)
    sizes = xp.nan_to_num(box.distance(start)).reshape(-1, len(scales)).max(axis=0)
    return xp.where(sizes > 0, sizes, xp.minimum(scales, sizes.max() + 1e-30))


def _check_finite(probe: Probe, box: Box, starts: States, scope: Scope, faces: Faces) -> None:
    states, names = starting_states(starts), probe.equation.species
    values = probe(states, _first_sites(scope))
    on_bound = ((states == box.lower) | (states == box.upper)).any(axis=1)
    is_limit = np.isnan(values) & np.array(faces.is_singular)[:, None] & on_bound[:, None, None]
    for state, field, row in np.argwhere(~np.isfinite(values) & ~is_limit)[:1]:
        shown = [row, *range(min(len(box.bounds), 5))]
        place = ", ".join(f"{names[k]} = {states[state, k]:.3g}" for k in dict.fromkeys(shown))
        raise ValueError(
            f"{'a noise' if field else 'the drift'} of {names[row]} is not finite where "
            f"the run starts, at {place}. Change it, or start elsewhere."
        )
