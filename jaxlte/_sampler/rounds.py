"""Masked rejection rounds for a small buffer of lanes.

Poisson points arrive one at a time, by exponential gaps, and the bridge is drawn at each given
the last. No skeleton is stored, so none can overflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._core.bits import exponential_quantile
from .._core.branches import either
from .._core.tracing import varying_like
from .._random.streams import Stream
from .._random.tally import BOUND_EXCEEDED, ROUND_CAP, fault
from .trial_draws import Draws, FirstWords, round_draws
from .unit_sde import Point, Substep, UnitNoiseSDE

Lanes = Float[Array, "buffer"]

# A substep is accepted with probability above 1e-2 or so, so honest runs never come near this.
MAX_ROUNDS_PER_SUBSTEP = 20_000
_HAZARD_SLACK = 1e-4
ROUND_FAULTS = BOUND_EXCEEDED, ROUND_CAP


class _Trial(NamedTuple):
    """A proposed path, with what its test needs."""

    increment: Lanes
    clock: Lanes  # the next Poisson arrival, as accumulated intensity
    time: Lanes  # of the last point on the bridge, as a share of the substep
    wobble: Lanes  # the bridge less the straight line, at that time


class Bracket(NamedTuple):
    """The normal law of the accepted path at the probe's time, given its skeleton."""

    mean: Lanes
    variance: Lanes


class Outcome(NamedTuple):
    """What the lanes of a buffer have accepted so far."""

    increment: Lanes
    rejections: UInt32[Array, "buffer"]
    faults: UInt32[Array, "buffer"]
    bracket: Bracket | None
    rounds: Int[Array, ""]


class State(NamedTuple):
    """A buffer between two rounds."""

    outcome: Outcome
    rounding: Lanes  # what summing the accepted increments has lost
    left: Int[Array, "buffer"]  # substeps still to accept
    stalled: UInt32[Array, "buffer"]  # rounds since the last acceptance
    is_fresh: Bool[Array, "buffer"]
    trial: _Trial

    @classmethod
    def fresh(cls, substep: Substep, is_probing: bool = False) -> "State":
        zeros = jnp.zeros_like(substep.tau)
        counters = jnp.zeros(zeros.shape, jnp.uint32)
        bracket = Bracket(zeros, zeros) if is_probing else None
        return cls(
            outcome=Outcome(zeros, counters, counters, bracket, jnp.int32(0)),
            rounding=zeros,
            left=substep.count,
            stalled=counters,
            is_fresh=jnp.ones(zeros.shape, bool),
            trial=_Trial(zeros, zeros, zeros, zeros),
        )

    @property
    def is_open(self) -> Bool[Array, ""]:
        return jnp.any(self.left > 0)


class Rounds(NamedTuple):
    """A buffer of lanes, each to be run from its own first trial to its last substep."""

    sde: UnitNoiseSDE
    level: Int[Array, "buffer"]
    start: Point
    stream: Stream
    probe_time: Lanes | None
    first: FirstWords

    def begin(self) -> State:
        state = State.fresh(self.sde.substep.at(self.level), self.probe_time is not None)
        return varying_like(state, self.sde.substep, self.level, self.start, self.stream)

    def run(self, state: State, count: int) -> State:
        substep = self.sde.substep.at(self.level)
        for _ in range(count):
            draws = round_draws(self.stream, state.outcome.rounds, self.first, state.rounding.dtype)
            state = next_round(self.sde, substep, self.start, draws, self.probe_time, state)
        return state


def next_round(
    sde: UnitNoiseSDE,
    substep: Substep,
    start: Point,
    draws: Draws,
    probe_time: Lanes | None,
    state: State,
) -> State:
    """Start a trial where one is due, test one Poisson point, and accept if none is left."""
    outcome, is_active = state.outcome, state.left > 0
    (z_proposal, z_bridge), (u_sign, u_first, u_thin, u_next) = draws

    proposal = sde.propose(substep, sde.moved(start, outcome.increment))
    sign = jnp.where(u_sign <= proposal.up, 1.0, -1.0)
    proposed = proposal.centre + sign * proposal.offset + jnp.sqrt(substep.variance) * z_proposal
    fresh = _Trial(proposed, exponential_quantile(u_first), *[jnp.zeros_like(proposed)] * 2)
    trial = either(state.is_fresh, fresh, state.trial)

    line_mass = substep.bend * trial.increment**2 / 2
    mass = line_mass + substep.intensity
    has_point = trial.clock < mass
    on_bridge = has_point & (trial.clock >= line_mass)
    after = _next_point(trial, (trial.clock - line_mass) / substep.intensity, substep, z_bridge)
    clock = trial.clock + exponential_quantile(u_next)
    after = either(on_bridge, after, trial)._replace(clock=clock)
    offset = jnp.where(
        on_bridge,
        after.time * trial.increment + after.wobble,
        (1 - jnp.sqrt(trial.clock / line_mass)) * trial.increment,
    )
    point = sde.moved(start, outcome.increment + jnp.where(has_point, offset, 0))
    hazard = sde.hazard(substep, point, on_bridge)
    rejected = is_active & has_point & (u_thin <= hazard)
    accepted = _and_not(is_active & (after.clock >= mass), rejected)

    bracket = outcome.bracket
    if probe_time is not None:
        time = probe_time * substep.count.astype(z_bridge.dtype) - (
            substep.count - state.left
        ).astype(z_bridge.dtype)
        end = trial._replace(time=jnp.ones_like(time), wobble=jnp.zeros_like(time))
        for reached, early, late in ((is_active & on_bridge, trial, after), (accepted, after, end)):
            # The accepted trial passes the probe last, so it overwrites the rejected ones.
            passed = reached & (early.time < time) & (time <= late.time)
            between = _between(early, late, time, substep.tau, outcome.increment)
            bracket = either(passed, between, bracket)

    is_capped = state.stalled >= MAX_ROUNDS_PER_SUBSTEP
    faults = outcome.faults | fault(ROUND_CAP, is_active & is_capped)
    is_bounded = jnp.abs(hazard - 0.5) <= 0.5 + _HAZARD_SLACK
    faults |= fault(BOUND_EXCEEDED, _and_not(is_active, is_bounded))
    addend = jnp.where(accepted, trial.increment + state.rounding, 0)
    increment = outcome.increment + addend
    rejections = outcome.rejections + rejected.astype(jnp.uint32)
    return State(
        outcome=Outcome(increment, rejections, faults, bracket, outcome.rounds + 1),
        rounding=jnp.where(accepted, addend - (increment - outcome.increment), state.rounding),
        # With the constant first, a Pallas kernel would lose the sign.
        left=jnp.where(faults == 0, state.left - accepted.astype(jnp.int32), 0),
        stalled=jnp.where(accepted, 0, state.stalled + 1),
        is_fresh=rejected | accepted,
        trial=after,
    )


def _and_not(condition: Array, excluded: Array) -> Array:
    """Without `~`, which has not been run in a Pallas kernel."""
    return condition ^ (condition & excluded)


def _next_point(trial: _Trial, time: Lanes, substep: Substep, z: Lanes) -> _Trial:
    time = jnp.clip(time, trial.time, 1)
    shrink = jnp.where(time < 1, (1 - time) / (1 - trial.time), 0)
    spread = jnp.sqrt(substep.tau * (time - trial.time) * shrink)
    return trial._replace(time=time, wobble=trial.wobble * shrink + spread * z)


def _between(early: _Trial, late: _Trial, time: Lanes, tau: Lanes, base: Lanes) -> Bracket:
    share = (time - early.time) / (late.time - early.time)
    wobble = early.wobble + share * (late.wobble - early.wobble)
    return Bracket(base + time * early.increment + wobble, tau * share * (late.time - time))
