"""The moves of individuals over a step, drawn exactly by uniformisation.

Each individual hops a Poisson number of times, at a rate that no node's passes; a hop from a slower
node may go nowhere. So in each round some stop for good, and the rest are dealt out along the
edges, until none is left. Those that come in through a wall have only part of the step.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import bits
from .._core.shapes import Keys
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, known, namespace, numpy_rules, surely, varying_like
from .._domains.domain import Domain
from .._domains.network_space import NetworkSpace
from .._domains.species_domain import SpeciesDomain
from .._expression.timed import Timed, at_time, depends_on_time, now
from .._problems.movement import is_density
from .._random.streams import Stream
from .._random.tally import BAD_SETUP, OVERFLOW, Tally, fault, first_of
from .._random.whole_draws import binomial, poisson
from .._transport.flux import FORESIGHT
from .._transport.generator import Generator
from .census import Census, Counts

# A long step is taken in pieces with at most this many hops on average, so that a table of chances
# this long ends far beyond the last digit of any.
_MOST_HOPS, _TABLE = 8.0, 64
_OUT = -1


class Hops(eqx.Module):
    """The exact move of the species that have one."""

    rows: tuple[int, ...] = eqx.field(static=True)
    targets: Int[np.ndarray, "edges nodes"]  # or `_OUT`
    rates: Numeric | Timed  # (edges, nodes, species), over the rate of hopping
    sources: Numeric | Timed | None  # (nodes, species): the arrivals in a piece of a whole step
    pieces: Numeric
    # For a whole step and for half of one; for those that are there and those that arrive; after
    # each number of hops: the chances to stop and to go on.
    stops: Float[Array, "2 2 table 2"]

    @classmethod
    @numpy_rules()
    def of(cls, domain: Domain, census: Census, dt: Numeric) -> "Hops | None":
        rows = moving_rows(domain)
        if not rows:
            return None
        if not is_density(domain.problem.transport, (0, np.inf)):
            raise ValueError("individuals move as a density; leave transport out.")
        each = [domain.species[row] for row in rows]
        generators: Any = [Generator.of(x) if x.faces else None for x in each]
        is_timed = depends_on_time(generators)

        def leaving(t: Numeric) -> Numeric:
            held = at_time(generators, t)
            rates = [_rates(x, generator) for x, generator in zip(each, held, strict=True)]
            return namespace(rates).stack(rates, -1)

        def arriving(t: Numeric) -> Numeric:
            pairs = zip(at_time(generators, t), rows, strict=True)
            gains = jnp.stack([x(jnp.asarray(census.held[row], float)) for x, row in pairs], -1)
            return (gains * (census.sizes * census.is_free)[..., None]).reshape(-1, len(rows))

        if is_timed:
            totals = [x.fastest for x in generators]
            fastest = FORESIGHT * namespace(totals).stack(totals).max()
        else:
            fastest = leaving(0.0).sum(axis=0).max()
        xp = namespace(fastest, dt)
        fastest = xp.maximum(fastest, 1e-12 / dt)
        pieces = xp.ceil(fastest * dt / _MOST_HOPS)
        stops = xp.stack([_stops(fastest * dt / pieces * share) for share in (1, 0.5)])

        def over_time(function: Any, factor: Numeric) -> Numeric | Timed:
            return Timed.of(lambda t: function(t) * factor) if is_timed else function(0.0) * factor

        sources = over_time(arriving, dt / pieces) if any(map(_is_fed, each)) else None
        rates = over_time(leaving, 1 / fastest)
        return cls(tuple(rows), _targets(each[0]), rates, sources, pieces.astype(np.int32), stops)

    @numpy_rules()
    def __call__(self, keys: Keys, u: Counts, is_half: Numeric) -> tuple[Counts, Tally]:
        rows, rates = np.array(self.rows), now(self.rates)
        # What is left for the later edges and for staying, summed so that no digit is lost.
        staying = jnp.maximum(1 - rates.sum(axis=0), 0)
        whole = staying + lax.cumsum(rates, reverse=True)
        later = jnp.concatenate([whole[1:], staying[None]])
        chances = jnp.where(whole > 0, jnp.stack([rates, later]) / whole, 0)
        stops = jnp.asarray(self.stops)[jnp.asarray(is_half).astype(int)]

        def piece(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pool, faults = carry
            fresh = bits.branched(keys, number.astype(jnp.uint32))
            if self.sources is None:
                pool, is_over = _dealt(fresh, pool[:, None], self.targets, chances, stops[:1])
            else:
                means = now(self.sources)[..., None] * jnp.where(is_half, 0.5, 1)
                arrivals = poisson(Stream.over(bits.branched(fresh, 0), pool), 0, means)
                both = jnp.stack([pool, arrivals], 1)
                pool, is_over = _dealt(fresh, both, self.targets, chances, stops)
            return pool, faults | fault(OVERFLOW, is_over)

        pool = jnp.moveaxis(u[rows].reshape(len(rows), -1, len(keys)), 0, 1)
        tally = Tally.zero(keys.shape)
        start = varying_like((pool, tally.faults), keys, self, u)
        pool, faults = lax.fori_loop(0, self.pieces, piece, start)
        faults = first_of(faults, fault(BAD_SETUP, ~(rates >= 0).all()))
        moved = jnp.moveaxis(pool, 1, 0).reshape(len(rows), *u.shape[1:])
        return moved if len(rows) == len(u) else u.at[rows].set(moved), tally._replace(
            faults=faults
        )


def _dealt(
    keys: Keys,
    pool: Int[Array, "nodes groups species paths"],
    targets: Numeric,
    chances: Float[Array, "2 edges nodes species"],
    stops: Float[Array, "groups table 2"],
) -> tuple[Int[Array, "nodes species paths"], Array]:
    """Where they all end, and whether a count overflowed."""
    nodes, stream = len(pool), Stream.over(keys, pool)
    # The rows of `placed` are those that go on, those that have stopped, and those that have left.
    targets = jnp.where(targets == _OUT, 2 * nodes, targets)
    targets = jnp.concatenate([nodes + jnp.arange(nodes, dtype=targets.dtype)[None], targets])

    def round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        hops, placed = carry
        stopping = stops[:, jnp.minimum(hops, _TABLE - 1)].T[:, None, :, None]

        def along(edge: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, placed = carry
            p, q = jnp.where(edge == 0, stopping, chances[:, edge - 1][:, :, None])[..., None]
            taken = binomial(stream, hops * len(targets) + edge, left, p, q)
            return left - taken, placed.at[targets[edge]].add(taken, mode="promise_in_bounds")

        start = placed[:nodes], placed.at[:nodes].set(0)
        left, placed = lax.fori_loop(0, len(targets), along, start)
        return hops + 1, placed.at[:nodes].add(left)

    start = jnp.int32(0), jnp.pad(pool, ((0, nodes + 1), (0, 0), (0, 0), (0, 0)))
    placed = lax.while_loop(
        lambda x: anywhere(x[1][:nodes] > 0), round, varying_like(start, keys, chances, stops)
    )[1]
    ended = placed[nodes:-1].sum(axis=1, dtype=jnp.int32)
    # A sum that wraps around all the way shows in the total.
    before, after = (x.astype(chances.dtype).sum(axis=(0, 1, 2)) for x in (pool, placed))
    is_negative = (placed[:-1] < 0).any(axis=(0, 1, 2)) | (ended < 0).any(axis=(0, 1))
    return ended, is_negative | (before - after > 2.0**31)


def _stops(mean: Numeric) -> Numeric:
    """`Hops.stops` for this mean of hops. It is summed from the far end, so no digit is lost."""
    xp, stop, remaining, found = namespace(mean), 1.0, 1.0, []
    for hops in reversed(range(_TABLE)):
        # `remaining` is how many more hops one expects who has taken this one, plus 1.
        arriving = 1 / remaining, (remaining - 1) / remaining
        odds = mean / (hops + 1) / stop
        stop, go = 1 / (1 + odds), odds / (1 + odds)
        found.append([[stop, go], [arriving[0] + 0 * go, arriving[1] + 0 * go]])
        remaining = 1 + go * remaining
    return xp.moveaxis(xp.asarray(found[::-1]), 0, 1)


def moving_rows(domain: Domain) -> list[int]:
    def moves(species: SpeciesDomain) -> bool:
        is_open = any(face.kind == "robin" or face.inflow is not None for face in species.faces)
        return is_open or not all(surely(hop == 0) for hop in species.space.hops)

    return [row for row, flag in enumerate(domain.for_each(moves)) if flag]


def _is_fed(species: SpeciesDomain) -> bool:
    values = (x for face in species.faces for x in (face.value, face.inflow) if x is not None)
    return any(not isinstance(known(x), np.ndarray | float) or x != 0 for x in values)


def _slots(space: NetworkSpace) -> tuple[np.ndarray, np.ndarray]:
    """For each edge, its rank among those out of its node; and that node."""
    sources = space.migration.wiring.sources
    order, ranks = np.argsort(sources, kind="stable"), np.zeros(len(sources), int)
    ranks[order] = np.arange(len(sources)) - np.searchsorted(sources[order], sources[order])
    return ranks, sources


def _targets(species: SpeciesDomain) -> np.ndarray:
    space, nodes = species.space, np.arange(species.space.size)
    if isinstance(space, NetworkSpace):
        ranks, sources = _slots(space)
        targets = np.tile(nodes, (ranks.max(initial=0) + 1, 1))
        targets[ranks, sources] = space.migration.wiring.targets
        return targets
    found, places = [], np.where(space.is_held, _OUT, nodes.reshape(space.shape))
    for index, axis in enumerate(species.grid_space.grid.axes):
        for shift, end in (1, 0), (-1, -1):
            found.append(np.roll(places, shift, index))
            if not axis.wraps:
                np.moveaxis(found[-1], index, 0)[end] = _OUT
    return np.reshape(found, (len(found), -1))


def _rates(species: SpeciesDomain, generator: Generator | None) -> Numeric:
    """At which an individual takes each edge, in the order of `_targets`."""
    space = species.space
    if generator is None:
        assert isinstance(space, NetworkSpace)
        (ranks, sources), (wiring, weights, *_) = _slots(space), space.migration
        edges = np.full((ranks.max(initial=0) + 1, space.size), -1)
        edges[ranks, sources] = np.arange(len(sources))
        sizes = namespace(weights, space.sizes).asarray(space.sizes)
        rates = weights * sizes[wiring.targets] / sizes[sources]
        return namespace(rates).append(rates, 0)[edges]
    fluxes: Any = generator.held().fluxes
    rates = [
        x[..., 0] * space.is_free
        for flux in fluxes
        for x in flux.leaving or (flux.below, flux.above)
    ]
    return namespace(rates).stack(rates).reshape(len(rates), -1)
