"""Beskos–Roberts sampling of every lane: one vmapped trial, then rounds for the undecided."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt32

from .._core import bits
from .._core.compaction import Marked
from .._core.fastmath import stored
from .._core.tracing import varying_like
from .._random.streams import Stream, stored_words
from .rounds import Bracket, Outcome, Rounds, State
from .trial_draws import LEADING, first_words, probe_draws
from .unit_sde import FIXED, Point, Substep, UnitNoiseSDE

Lanes = Float[Array, "nodes paths"]
# Unsigned, so that JAX adds no kernels to wrap negative indices.
Indices = UInt32[Array, "buffer"]

NO_GRADIENT = (
    "a derivative through exact draws (simulate, sample_sde or a scheme's step) would be biased, "
    "because acceptance depends on the parameters. Differentiate jaxlte.expectation(...).mean "
    "with the scheme 'lte' or 'strang', or call jaxlte.gradient."
)


class Effort(NamedTuple):
    """How the undecided lanes are worked off. It affects the speed and never the draws."""

    buffer: int
    rounds_per_test: int
    search: str  # a method of `jnp.searchsorted`
    # One loop over both buffers and rounds: fewer tests of a condition, but more kernels.
    is_flat: bool = False


class Workers(NamedTuple):
    """Chooses the `Effort` that suits a device and a number of lanes."""

    # The expected share of undecided lanes, from sizes alone: a new noise must compile nothing.
    undecided_share: float
    platform: str

    @classmethod
    def expecting(cls, share: float, platform: str) -> "Workers":
        return cls(2.0 ** math.ceil(math.log2(min(share, 1))), platform)

    def effort(self, lanes: int) -> Effort:
        expected = max(lanes * self.undecided_share, 1)
        if self.platform == "cpu":
            return Effort(
                int(np.clip(2 ** math.ceil(math.log2(1.5 * expected)), 32, 512)), 1, "scan"
            )
        # An accelerator has lanes to spare, and pays for each test of a loop's condition.
        buffer = max(2 ** math.ceil(math.log2(4 * expected)), 2**14)
        return Effort(buffer, 4, "scan_unrolled", is_flat=True)


class Probe(NamedTuple):
    """The accepted path at one uniform time, from which gradients estimate time integrals."""

    time: Lanes  # as a share of the step
    increment: Lanes


class Draw(NamedTuple):
    """The accepted increments of all lanes, and what they cost."""

    increment: Lanes  # of the Lamperti coordinate
    rejections: UInt32[Array, "paths"]
    faults: UInt32[Array, "paths"]
    probe: Probe | None
    loop_tests: Int[Array, ""]  # each can cost a GPU a round trip to the host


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
    undecided = Marked.of(jnp.isnan(increment))
    buffer = min(effort.buffer, nodes * paths)

    def load(done: Array) -> tuple[Rounds, Indices, Array | None]:
        lane = stored(undecided.lanes(done + jnp.arange(buffer, dtype=jnp.int32), effort.search))
        node, path = lax.div(lane, np.uint32(paths)), lax.rem(lane, np.uint32(paths))
        level = jnp.where(
            lane < nodes * paths, _take(levels, lane if levels.ndim > 1 else node), FIXED
        )
        own = Stream(_take(stream.key, path), node)
        time, z = probe_draws(own, increment.dtype) if probing else (None, None)
        first = first_words(own, increment.dtype)
        return Rounds(sde, level, _take(start, lane), own, time, first), path, z

    def store(
        result: Draw, outcome: Outcome, node: Indices, path: Indices, z: Array | None
    ) -> Draw:
        def put(array: Lanes, values: Float[Array, "buffer"]) -> Lanes:
            return array.at[node, path].set(values, mode="drop")

        probe = result.probe
        if probe is not None:
            assert outcome.bracket is not None and z is not None
            probe = probe._replace(increment=put(probe.increment, _at(outcome.bracket, z)))
        return Draw(
            put(result.increment, outcome.increment),
            result.rejections.at[path].add(outcome.rejections, mode="promise_in_bounds"),
            result.faults.at[path].max(outcome.faults, mode="promise_in_bounds"),
            probe,
            result.loop_tests + 1,
        )

    def finish_buffer(carry: tuple[Array, Draw, None]) -> tuple[Array, Draw, None]:
        done, result, _ = carry
        rounds, path, z = load(done)
        run = functools.partial(rounds.run, count=effort.rounds_per_test)
        outcome = lax.while_loop(lambda state: state.is_open, run, rounds.begin()).outcome
        tests = result.loop_tests + 1 + outcome.rounds // effort.rounds_per_test
        return (
            done + buffer,
            store(result._replace(loop_tests=tests), outcome, rounds.stream.node, path, z),
            None,
        )

    def continue_buffer(carry: tuple[Array, Draw, State]) -> tuple[Array, Draw, State]:
        done, result, state = carry
        rounds, path, z = load(done)
        state = jax.tree.map(functools.partial(jnp.where, state.is_open), state, rounds.begin())
        state = rounds.run(state, effort.rounds_per_test)
        # An open buffer is stored again later, so its rejections must not count yet.
        rejections = jnp.where(state.is_open, 0, state.outcome.rejections)
        outcome = state.outcome._replace(rejections=rejections)
        result = store(result, outcome, rounds.stream.node, path, z)
        return jnp.where(state.is_open, done, done + buffer), result, state

    counters = jnp.zeros(paths, jnp.uint32)
    probe = _probe_bridge(substep, stream, increment) if probing else None
    idle = load(undecided.total)[0].begin() if effort.is_flat else None
    carry: Any = jnp.int32(0), Draw(increment, counters, counters, probe, jnp.int32(1)), idle
    body: Any = continue_buffer if effort.is_flat else finish_buffer
    return lax.while_loop(lambda c: c[0] < undecided.total, body, varying_like(carry, increment))[1]


def _first_trial(
    sde: UnitNoiseSDE, substep: Substep, start: Point, stream: Stream
) -> Float[Array, ""]:
    """One lane's increment if the leading bits of its uniforms settle the trial, else NaN."""
    dtype = substep.tau.dtype
    words = first_words(stream, dtype)
    z, (u_sign, u_gap) = bits.normal(words.high, words.low, dtype), words.uniforms(dtype)
    proposal = sde.propose(substep, start)
    is_up = u_sign + LEADING <= proposal.up
    sign = jnp.where(is_up, 1, -1)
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
