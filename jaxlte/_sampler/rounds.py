"""Masked rejection rounds for a small buffer of lanes.

Poisson points arrive one at a time, by exponential gaps, and the bridge is drawn at each given
the last. No skeleton is stored, so none can overflow.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._core import bits
from .._core.fastmath import stored
from .._core.tracing import varying_like
from .law import Law, Point, Substep
from .tally import BOUND_EXCEEDED, ROUND_CAP, fault

Lanes = Float[Array, "buffer"]
T = TypeVar("T")

# A substep is accepted with probability above 1e-2 or so, so honest runs never come near this.
MAX_ROUNDS_PER_SUBSTEP = 20_000
# Blocks of a lane's random stream. The first trial and the probe own those below `_ROUNDS`.
FIRST_TRIAL, FIRST_TRIAL_LOW, PROBE, _ROUNDS = range(4)
# The resolution of the first trial's uniforms. A lane that needs more bits is undecided.
LEADING = 2.0**-16
_HAZARD_SLACK = 1e-4

FirstTrial = tuple[Array, Array, Array]


class Stream(NamedTuple):
    """The random numbers of some lanes."""

    key: bits.KeyWords
    node: UInt32[Array, "*shape"]

    def block(self, number: Array | int) -> tuple[bits.Words, bits.Words]:
        return bits.threefry(self.key, self.node, number)

    def first_trial(self, dtype: np.dtype) -> FirstTrial:
        """Its normal, and its uniforms for the sign and the first gap, rounded down."""
        high, packed = self.block(FIRST_TRIAL)
        halves = packed >> np.uint32(16), packed & np.uint32(0xFFFF)
        sign, gap = (half.astype(jnp.int32).astype(dtype) * LEADING for half in halves)
        return bits.normal(high, self.block(FIRST_TRIAL_LOW)[0], dtype), sign, gap


class _Draws(NamedTuple):
    normals: Float[Array, "2 buffer"]  # proposal, bridge
    uniforms: Float[Array, "4 buffer"]  # sign, first gap, thinning, next gap


class _Trial(NamedTuple):
    increment: Lanes
    clock: Lanes  # the next Poisson arrival, as accumulated intensity
    time: Lanes  # of the last point on the bridge, as a share of the substep
    wobble: Lanes  # the bridge less the straight line, at that time


class Bracket(NamedTuple):
    """The normal law of the accepted path at the probe's time, given its skeleton."""

    mean: Lanes
    variance: Lanes


class Outcome(NamedTuple):
    increment: Lanes
    rejections: UInt32[Array, "buffer"]
    faults: UInt32[Array, "buffer"]
    bracket: Bracket | None
    rounds: Int[Array, ""]


class _State(NamedTuple):
    outcome: Outcome
    rounding: Lanes  # what summing the accepted increments has lost
    left: Int[Array, "buffer"]  # substeps still to accept
    deadline: Int[Array, "buffer"]
    is_fresh: Bool[Array, "buffer"]
    trial: _Trial


def finish(
    law: Law,
    substep: Substep,
    start: Point,
    stream: Stream,
    probe_time: Lanes | None,
    rounds_per_test: int,
) -> Outcome:
    """Run every lane to the end of its last substep, beginning with its own first trial."""
    zeros = jnp.zeros_like(substep.tau)
    counters = jnp.zeros(zeros.shape, jnp.uint32)
    bracket = None if probe_time is None else Bracket(zeros, zeros)
    state = _State(
        outcome=Outcome(zeros, counters, counters, bracket, jnp.int32(0)),
        rounding=zeros,
        left=substep.count,
        deadline=jnp.full(zeros.shape, MAX_ROUNDS_PER_SUBSTEP, jnp.int32),
        is_fresh=jnp.ones(zeros.shape, bool),
        trial=_Trial(zeros, zeros, zeros, zeros),
    )
    first_trial = stream.first_trial(zeros.dtype)

    def several_rounds(state: _State) -> _State:
        for _ in range(rounds_per_test):
            draws = _draws(stream, state.outcome.rounds, first_trial)
            state = _round(law, substep, start, draws, probe_time, state)
        return state

    state = varying_like(state, substep, start, stream)
    return lax.while_loop(lambda state: jnp.any(state.left > 0), several_rounds, state).outcome


def _draws(stream: Stream, number: Int[Array, ""], first_trial: FirstTrial) -> _Draws:
    """Round 0 continues the first trial: a lane that drew it afresh would bias the law."""
    normal, sign, gap = first_trial
    row = np.arange(6, dtype=np.uint32)[:, None]
    blocks = number.astype(jnp.uint32) * np.uint32(6) + np.uint32(_ROUNDS) + row
    normals = bits.normal(*stream.block(blocks[:2]), normal.dtype)
    uniforms = bits.uniform(*stream.block(blocks[2:]), normal.dtype)
    refined = jnp.where(row[:4] == 0, sign, gap) + uniforms * LEADING
    return _Draws(
        stored(jnp.where((number == 0) & (row[:2] == 0), normal, normals)),
        stored(jnp.where((number == 0) & (row[:4] < 2), refined, uniforms)),
    )


def _round(
    law: Law,
    substep: Substep,
    start: Point,
    draws: _Draws,
    probe_time: Lanes | None,
    state: _State,
) -> _State:
    """Start a trial where one is due, test one Poisson point, and accept if none is left."""
    outcome, is_active = state.outcome, state.left > 0
    (z_proposal, z_bridge), (u_sign, u_first, u_thin, u_next) = draws

    proposal = law.propose(substep, law.moved(start, outcome.increment))
    sign = jnp.where(u_sign <= proposal.up, 1, -1)
    proposed = proposal.centre + sign * proposal.offset + jnp.sqrt(substep.variance) * z_proposal
    fresh = _Trial(proposed, -jnp.log1p(-u_first), *[jnp.zeros_like(proposed)] * 2)
    trial = _where(state.is_fresh, fresh, state.trial)

    line_mass = substep.bend * trial.increment**2 / 2
    mass = line_mass + substep.intensity
    has_point = trial.clock < mass
    on_bridge = has_point & (trial.clock >= line_mass)
    after = _next_point(trial, (trial.clock - line_mass) / substep.intensity, substep, z_bridge)
    after = _where(on_bridge, after, trial)._replace(clock=trial.clock - jnp.log1p(-u_next))
    offset = jnp.where(
        on_bridge,
        after.time * trial.increment + after.wobble,
        (1 - jnp.sqrt(trial.clock / line_mass)) * trial.increment,
    )
    point = law.moved(start, outcome.increment + jnp.where(has_point, offset, 0))
    hazard = law.hazard(substep, point, on_bridge)
    rejected = is_active & has_point & (u_thin <= hazard)
    accepted = is_active & ~rejected & (after.clock >= mass)

    bracket = outcome.bracket
    if probe_time is not None:
        time = probe_time * substep.count - (substep.count - state.left)
        end = trial._replace(time=jnp.ones_like(time), wobble=jnp.zeros_like(time))
        for reached, early, late in ((is_active & on_bridge, trial, after), (accepted, after, end)):
            # The accepted trial passes the probe last, so it overwrites the rejected ones.
            passed = reached & (early.time < time) & (time <= late.time)
            between = _between(early, late, time, substep.tau, outcome.increment)
            bracket = _where(passed, between, bracket)

    rounds = outcome.rounds + 1
    faults = outcome.faults | fault(ROUND_CAP, is_active & (rounds > state.deadline))
    faults |= fault(BOUND_EXCEEDED, is_active & ~(jnp.abs(hazard - 0.5) <= 0.5 + _HAZARD_SLACK))
    addend = jnp.where(accepted, trial.increment + state.rounding, 0)
    increment = outcome.increment + addend
    return _State(
        outcome=Outcome(increment, outcome.rejections + rejected, faults, bracket, rounds),
        rounding=jnp.where(accepted, addend - (increment - outcome.increment), state.rounding),
        left=jnp.where(faults > 0, 0, state.left - accepted),
        deadline=jnp.where(accepted, rounds + MAX_ROUNDS_PER_SUBSTEP, state.deadline),
        is_fresh=rejected | accepted,
        trial=after,
    )


def _next_point(trial: _Trial, time: Lanes, substep: Substep, z: Lanes) -> _Trial:
    time = jnp.clip(time, trial.time, 1)
    shrink = jnp.where(time < 1, (1 - time) / (1 - trial.time), 0)
    spread = jnp.sqrt(substep.tau * (time - trial.time) * shrink)
    return trial._replace(time=time, wobble=trial.wobble * shrink + spread * z)


def _between(early: _Trial, late: _Trial, time: Lanes, tau: Lanes, base: Lanes) -> Bracket:
    share = (time - early.time) / (late.time - early.time)
    wobble = early.wobble + share * (late.wobble - early.wobble)
    return Bracket(base + time * early.increment + wobble, tau * share * (late.time - time))


def _where(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
