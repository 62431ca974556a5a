"""Beskos–Roberts sampling of every lane: one vmapped trial, then rounds for the undecided."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt32

from .._core import bits, mosaic
from .._core.branches import either
from .._core.compaction import Marked
from .._core.hints import stored
from .._core.tracing import varying_like
from .._random.streams import Stream, stored_words
from .._random.tally import fault
from .rounds import ROUND_FAULTS, Bracket, Outcome, Rounds, State, next_round
from .trial_draws import LEADING, first_words, probe_draws, round_draws
from .unit_sde import FIXED, Point, Substep, UnitNoiseSDE

Lanes = Float[Array, "nodes paths"]
# Unsigned, so that JAX adds no kernels to wrap negative indices.
Indices = UInt32[Array, "buffer"]

# XLA's GPU back end counts through the 16 words of so many lanes in one kernel.
_GROUP = 512
_LEAST_BUFFER = 2**14

NO_GRADIENT = (
    "a derivative through exact draws (simulate, sample_sde, a Stepper or a scheme's step) would "
    "be biased, because acceptance depends on the parameters. Differentiate "
    "jaxlte.expectation(...).mean with the scheme 'lte' or 'strang', or call jaxlte.gradient. If "
    "the noise is quadratic, each path has a derivative under scheme='lte-split'."
)


class Effort(NamedTuple):
    """How the undecided lanes are worked off. It affects the speed and never the draws."""

    slots: int  # of the buffer, for each group of lanes
    rounds_per_test: int
    search: str  # a method of `jnp.searchsorted`
    groups: int = 1
    # One loop over both buffers and rounds, whose first pass is taken without a test.
    is_flat: bool = False


class Workers(NamedTuple):
    """The rule for the `Effort` that suits a device and a number of lanes."""

    # The expected share of undecided lanes, from sizes alone: a new noise must compile nothing.
    undecided_share: float
    platform: str

    @classmethod
    def expecting(cls, share: float, platform: str) -> "Workers":
        return cls(2.0 ** math.ceil(math.log2(min(share, 1))), platform)

    def effort(self, lanes: int) -> Effort:
        expected = max(lanes * self.undecided_share, 1)
        if self.platform == "cpu":
            slots = int(np.clip(2 ** math.ceil(math.log2(1.5 * expected)), 32, 512))
            return Effort(min(slots, lanes), 1, "scan")
        # An accelerator has lanes to spare, and pays for each launch and each test of a condition.
        groups = math.ceil(lanes / _GROUP)
        slots = max(math.ceil(4 * expected / groups) + 4, _LEAST_BUFFER // groups)
        return Effort(min(slots, _GROUP, lanes), 3, "compare_all", groups, is_flat=True)


class Probe(NamedTuple):
    """The accepted path at one uniform time, from which gradients estimate time integrals."""

    time: Lanes  # as a share of the step
    increment: Lanes


class Draw(NamedTuple):
    """The accepted increments of all lanes, and what they cost."""

    increment: Lanes  # of the Lamperti coordinate
    # Rejections, and a sum for each of `ROUND_FAULTS`. In one array they take one scatter.
    counts: UInt32[Array, "counts paths"]
    probe: Probe | None
    loop_tests: Int[Array, ""]  # each can cost a GPU a round trip to the host

    @property
    def rejections(self) -> UInt32[Array, "paths"]:
        return self.counts[0]

    @property
    def faults(self) -> UInt32[Array, "paths"]:
        return functools.reduce(jnp.bitwise_or, map(fault, ROUND_FAULTS, self.counts[1:] > 0))


class _Progress(NamedTuple):
    """How far the rounds have come in each lane."""

    loaded: Int[Array, ""]  # undecided lanes of each group
    result: Draw
    buffer: State | None  # what a flat loop hands to its next pass


def draw(
    sde: UnitNoiseSDE,
    levels: Int[Array, "nodes"] | Int[Array, "nodes paths"],
    start: Point,
    keys: Key[Array, "paths"],
    effort: Effort,
    *,
    probing: bool = False,
) -> Draw:
    """Exact increments from `start`. `levels` index `sde.substep`, or are `FIXED`."""
    nodes, paths, substep = len(levels), len(keys), sde.substep.at(levels)
    stream = Stream(stored_words(keys), jnp.arange(nodes, dtype=jnp.uint32))
    by_path = 0 if levels.ndim > 1 else None
    over_paths = jax.vmap(_first_trial, (None, by_path, 0, Stream(0, None)))  # type: ignore[arg-type]
    over_nodes = jax.vmap(over_paths, (None, 0, 0, Stream(None, 0)))  # type: ignore[arg-type]
    increment = stored(over_nodes(sde, substep, start, stream))
    undecided = Marked.of(jnp.isnan(increment), effort.groups)

    def load(first_rank: Array) -> tuple[Rounds, Indices, Array | None]:
        ranks = first_rank + jnp.arange(effort.slots, dtype=jnp.int32)
        lane = stored(undecided.lanes(ranks, effort.search))
        node, path = lax.div(lane, np.uint32(paths)), lax.rem(lane, np.uint32(paths))
        level = jnp.where(
            lane < nodes * paths, _take(levels, lane if levels.ndim > 1 else node), FIXED
        )
        lane_stream = Stream(_take(stream.key, path), node)
        time, z = probe_draws(lane_stream, increment.dtype) if probing else (None, None)
        first = first_words(lane_stream, increment.dtype)
        return Rounds(sde, level, _take(start, lane), lane_stream, time, first), path, z

    def store(
        result: Draw, outcome: Outcome, node: Indices, path: Indices, z: Array | None
    ) -> Draw:
        def put(array: Lanes, values: Float[Array, "buffer"]) -> Lanes:
            return array.at[node, path].set(values, mode="drop")

        probe = result.probe
        if probe is not None:
            assert outcome.bracket is not None and z is not None
            probe = probe._replace(increment=put(probe.increment, _at(outcome.bracket, z)))
        faults = (outcome.faults & fault(message, np.True_) for message in ROUND_FAULTS)
        counts = jnp.stack([outcome.rejections, *faults])
        # On a GPU the empty slots would all queue for one path's counter.
        counted = jnp.where(counts.any(axis=0), path, paths)
        return Draw(
            put(result.increment, outcome.increment),
            result.counts.at[:, counted].add(counts, mode="drop"),
            probe,
            result.loop_tests + 1,
        )

    def finish_buffer(carry: _Progress) -> _Progress:
        loaded, result, _ = carry
        rounds, path, z = load(loaded)
        run = functools.partial(rounds.run, count=effort.rounds_per_test)
        outcome = lax.while_loop(lambda state: state.is_open, run, rounds.begin()).outcome
        tests = result.loop_tests + 1 + outcome.rounds // effort.rounds_per_test
        result = store(result._replace(loop_tests=tests), outcome, rounds.stream.node, path, z)
        return _Progress(loaded + effort.slots, result, None)

    def continue_buffer(carry: _Progress) -> _Progress:
        loaded, result, earlier = carry
        if earlier is not None:
            loaded = jnp.where(earlier.is_open, loaded - effort.slots, loaded)
        rounds, path, z = load(loaded)
        state = rounds.begin()
        if earlier is not None:
            # The last pass has stored its rejections already.
            counted = earlier.outcome._replace(rejections=state.outcome.rejections)
            state = either(earlier.is_open, earlier._replace(outcome=counted), state)
        state = rounds.run(state, effort.rounds_per_test)
        result = store(result, state.outcome, rounds.stream.node, path, z)
        return _Progress(loaded + effort.slots, result, state)

    def goes_on(carry: _Progress) -> Array:
        has_work = (undecided.totals > carry.loaded)[:, None]
        if carry.buffer is not None:
            has_work |= carry.buffer.left.reshape(effort.groups, -1) > 0
        return has_work.any()

    def finish(carry: _Progress) -> Draw:
        body = continue_buffer if effort.is_flat else finish_buffer
        return lax.while_loop(goes_on, body, varying_like(carry, increment)).result

    probe = _probe_bridge(substep, stream, increment) if probing else None
    counts = jnp.zeros((1 + len(ROUND_FAULTS), paths), jnp.uint32)
    result = Draw(increment, counts, probe, jnp.int32(1))
    carry = _Progress(jnp.int32(0), result, None)
    if not effort.is_flat:
        return finish(carry)
    # One pass nearly always does, and then the loop's operands need not be set up.
    carry = varying_like(continue_buffer(carry), increment)
    return lax.cond(goes_on(carry), finish, lambda carry: carry.result, carry)


def draw_in_place(
    sde: UnitNoiseSDE, substep: Substep, start: Point, stream: Stream
) -> tuple[Array, UInt32[Array, "buffer"], UInt32[Array, "buffer"]]:
    """`draw`'s increments, rejections and faults, inside a Pallas kernel, which has no buffer."""
    increment = _first_trial(sde, substep, start, stream)
    is_undecided, dtype = jnp.isnan(increment), increment.dtype
    first = first_words(stream, dtype)

    def run(state: State) -> State:
        draws = round_draws(stream, state.outcome.rounds, first, dtype, stack=False)
        return next_round(sde, substep, start, draws, None, state)

    state = State.fresh(substep._replace(count=jnp.where(is_undecided, substep.count, 0)))
    # This changes no value. It tells Mosaic that the loop's state differs by lane.
    state = jax.tree.map(lambda x: jnp.where(is_undecided, x, x) if x.ndim else x, state)
    outcome = lax.while_loop(lambda state: mosaic.any_positive(state.left), run, state).outcome
    return jnp.where(is_undecided, outcome.increment, increment), outcome.rejections, outcome.faults


def _first_trial(
    sde: UnitNoiseSDE, substep: Substep, start: Point, stream: Stream
) -> Float[Array, ""]:
    """One lane's increment if the leading bits of its uniforms settle the trial, else NaN."""
    dtype = substep.tau.dtype
    words = first_words(stream, dtype)
    z, (u_sign, u_gap) = bits.normal(words.high, words.low, dtype), words.uniforms(dtype)
    proposal = sde.propose(substep, start)
    is_up = u_sign + LEADING <= proposal.up
    sign = jnp.where(is_up, 1.0, -1.0)
    increment = proposal.centre + sign * proposal.offset + jnp.sqrt(substep.variance) * z
    # The first Poisson arrival is -log(1 - U) >= U, so beyond this mass there is no point.
    has_no_point = u_gap >= substep.bend * increment**2 / 2 + substep.intensity
    is_settled = has_no_point & (is_up | (u_sign >= proposal.up)) & (substep.count == 1)
    return jnp.where(substep.count == 0, 0, jnp.where(is_settled, increment, jnp.nan))


def _probe_bridge(substep: Substep, stream: Stream, increment: Lanes) -> Probe:
    """The probe of a trial that was accepted without any Poisson point."""
    time, z = probe_draws(Stream(stream.key, stream.node[:, None]), increment.dtype)
    return Probe(
        time,
        _at(Bracket(time * increment, substep.tau.reshape(len(time), -1) * time * (1 - time)), z),
    )


def _at(bracket: Bracket, z: Array) -> Array:
    return bracket.mean + jnp.sqrt(bracket.variance) * z


def _take(tree: Point, index: Indices) -> Point:
    return jax.tree.map(lambda x: x.ravel().at[index].get(mode="clip"), tree)
