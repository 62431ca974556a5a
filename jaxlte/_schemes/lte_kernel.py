"""Many steps of LTE in one Pallas kernel, which keeps a 1-D field in a GPU's shared memory.

It runs the sampler's own trials and rounds on the same random counters, so the steps that XLA
compiles are its reference. A team of 128 threads holds a few paths, node after node, and works
through them in chunks of one lane for each thread.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core import bits, mosaic
from .._core.hints import without_hints
from .._core.mosaic import THREADS
from .._core.rounding import later
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric
from .._models.logit import shift
from .._random.streams import Stream
from .._random.tally import Tally
from .._reaction.exact import ExactReaction
from .._sampler.closed_form import ClosedFormSDE
from .._sampler.lanes import draw_in_place
from .._sampler.unit_sde import FIXED
from .._transport.forms import Band, averaged
from .._transport.heat import AxisByAxis
from .scheme import BatchedScheme
from .splitting import LTE

# Enough for n = 4096. A team takes its chunks in turn, and a longer line leaves room for few teams.
_MOST_NODES = 33 * THREADS
# More paths in a team leave fewer threads idle in its last chunk, up to about so many lanes.
_SHARED_LANES = 6 * THREADS
# With fewer teams than this, parts of the chip would stand idle instead.
_ENOUGH_TEAMS = 2048
# For each path in one launch. It leaves room in 32 bits for the rejections.
_MOST_TRIALS = 2**24


class LTEKernel(eqx.Module):
    """The constants of a step, laid out for a team's threads."""

    # Each lane's substep, and then its weights. Chunks that are alike share a row.
    table: Float[Numeric, "rows constants threads"]
    rows: Int[Numeric, "chunks"]
    most_steps: Int[Numeric, ""]
    paths_in_team: int = eqx.field(static=True)

    @classmethod
    def of(cls, scheme: BatchedScheme, parts: PyTree, paths: int) -> "LTEKernel | None":
        """None, unless a step is the closed-form sampler and one band, in float32."""
        if type(scheme) is not LTE or not _fits(*parts):
            return None
        react, band = jax.device_get(_reaction_and_band(parts))
        nodes, reach = len(react.levels), max(map(abs, band.offsets))
        wanted = max(min(paths // _ENOUGH_TEAMS, _SHARED_LANES // nodes), THREADS // nodes, 1)
        # The band may reach no further than the margin of one chunk.
        together = 2 ** int(math.log2(min(wanted, paths, THREADS // reach)))
        substep = [
            np.where(react.levels == FIXED, 0, x[react.levels])
            for x in jax.tree.leaves(react.sde.substep)
        ]
        lanes = np.stack([*substep, *band.weights]).astype(np.float32).repeat(together, axis=1)
        lanes = np.pad(lanes, ((0, 0), (0, -nodes * together % THREADS)))
        chunks = lanes.reshape(len(lanes), -1, THREADS).swapaxes(0, 1)
        is_new = np.r_[True, (chunks[1:] != chunks[:-1]).any(axis=(1, 2))]
        most_steps = np.int32(max(_MOST_TRIALS // max(int(react.accepted), 1), 1))
        return cls(chunks[is_new], is_new.cumsum(dtype=np.int32) - 1, most_steps, together)

    def advance(
        self, parts: PyTree, keys: Keys, u: Fields, steps: Int[Array, ""]
    ) -> tuple[Fields, Tally]:
        """Up to `most_steps` steps. `parts` and `keys` are those of the first."""
        (react, band), nodes, together = _reaction_and_band(parts), len(u), self.paths_in_team
        paths, lanes = len(keys), len(self.rows) * THREADS
        teams = math.ceil(paths / together)

        def by_team(x: Array) -> Array:
            """The last team is filled up with copies of the last path."""
            x = jnp.pad(x.reshape(-1, paths), ((0, 0), (0, -paths % together)), "edge")
            return x.reshape(-1, teams, together).swapaxes(0, 1).reshape(teams, -1)

        fields = by_team(u)
        fields = jnp.pad(fields, ((0, 0), (0, lanes - nodes * together)), "edge")
        words = [jnp.tile(by_team(word), (1, THREADS // together)) for word in bits.key_words(keys)]
        scalars = jax.tree.map(lambda x: x[None], (steps, react.rounding, band.rounding))
        node = np.arange(THREADS, dtype=np.uint32) // together
        fields, *counts = mosaic.launch(
            functools.partial(_run_team, react, band, together),
            inputs=(self.table, self.rows, node, scalars, words, fields),
            like=(fields, *words),
            shared=(lanes, lanes + 2 * THREADS),
        )
        u = fields[:, : nodes * together].reshape(teams, nodes, together).swapaxes(0, 1)
        rejections, faults = (x.reshape(teams, -1, together) for x in counts)
        rejections = rejections.sum(axis=1, dtype=jnp.uint32).ravel()[:paths]
        faults = jnp.bitwise_or.reduce(faults, axis=1).ravel()[:paths] | react.faults
        trials = react.accepted * steps.astype(jnp.uint32) + rejections
        return u.reshape(nodes, -1)[:, :paths], Tally(trials, rejections, faults)


def _reaction_and_band(parts: PyTree) -> tuple[ExactReaction, Band]:
    return parts.react, parts.diffuse.propagators[0].band


def _fits(react: Any, diffuse: Any) -> bool:
    if not (isinstance(react, ExactReaction) and isinstance(diffuse, AxisByAxis)):
        return False
    if len(diffuse.propagators) != 1 or diffuse.walls.faces or diffuse.propagators[0].dense:
        return False
    band = diffuse.propagators[0].band
    return (
        isinstance(react.sde, ClosedFormSDE)
        and react.is_surely_noisy
        and band is not None
        and band.repeats == 1
        and len(band.offsets) > 0
        and band.weights.dtype == np.float32
        and band.weights.shape[1] == len(react.levels) <= _MOST_NODES
    )


@without_hints()
def _run_team(
    react: ExactReaction,
    band: Band,
    together: int,
    team: Int[Array, ""],
    inputs: PyTree,
    outputs: PyTree,
    field: Any,
    reacted: Any,
) -> None:
    """One team's work, on references. `reacted` has a margin of one chunk on each side."""
    table, rows, nodes_in_chunk, scalars, words, start = inputs
    final, rejections, faults = outputs
    steps, *roundings = jax.tree.map(lambda ref: ref[0], scalars)
    sde, chunks = react.sde, rows.shape[0]
    constants, form = jax.tree.flatten(sde.substep)
    node, key = nodes_in_chunk[...], (words[0][team], words[1][team])
    zeros, end = node * 0, THREADS + len(react.levels) * together

    def at(lane: Numeric) -> Any:
        return jax.ds(lane, THREADS)

    def load(chunk: Array, _: None) -> None:
        field[at(chunk * THREADS)] = start[team, at(chunk * THREADS)]

    def store(chunk: Array, _: None) -> None:
        final[team, at(chunk * THREADS)] = field[at(chunk * THREADS)]

    def step(number: Array, counts: tuple[Array, Array]) -> tuple[Array, Array]:
        # As vectors, since taking the bits of a scalar has not been run on a card.
        for_reaction, for_band = jax.tree.map(lambda x: x + zeros, later(roundings, number))

        def react_in(chunk: Array, counts: tuple[Array, Array]) -> tuple[Array, Array]:
            row, u = rows[chunk], field[at(chunk * THREADS)]
            substep = jax.tree.unflatten(form, [table[row, k] for k in range(len(constants))])
            substep = substep._replace(count=substep.count.astype(np.int32))
            first = (chunk * (THREADS // together)).astype(np.uint32)
            point, stream = sde.locate(u), Stream(bits.step_words(key, number), first + node)
            increment, rejected, failed = draw_in_place(sde, substep, point, stream)
            change = sde.logit_change(point, increment)
            reacted[at((chunk + 1) * THREADS)] = shift(u, change, react.bounds, 1.0, for_reaction)
            return counts[0] + rejected, counts[1] | failed

        def diffuse_in(chunk: Array, _: None) -> None:
            row, first = rows[chunk], (chunk + 1) * THREADS
            weights = [table[row, k] for k in range(len(constants), table.shape[1])]
            u, *others = (reacted[at(first + k * together)] for k in (0, *band.offsets))
            field[at(chunk * THREADS)] = averaged(u, weights, others, for_band)

        counts = lax.fori_loop(0, chunks, react_in, counts)
        if band.wraps:
            reacted[at(0)] = reacted[at(end - THREADS)]
            reacted[at(end)] = reacted[at(THREADS)]
        lax.fori_loop(0, chunks, diffuse_in, None)
        return counts

    reacted[at(0)] = reacted[at((chunks + 1) * THREADS)] = zeros.astype(np.float32)
    lax.fori_loop(0, chunks, load, None)
    rejections[team], faults[team] = lax.fori_loop(0, steps, step, (zeros, zeros))
    lax.fori_loop(0, chunks, store, None)
