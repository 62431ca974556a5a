"""The edges of a network, as rates between its nodes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._core.hints import apart
from .._core.ordered_sums import added_to, longest_run
from .._core.rounding import RandomRounding
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace, working_dtype
from .._domains.migration import Migration
from .._problems.network import Wiring
from .flux import Exchange

# Adding a further row to its node costs about as much as this many entries of a row.
_ROW_COST, _WIDTHS = 4, (1, 2, 3, 4, 6, 8, 12, 16)


class _Rows(NamedTuple):
    """Edges by the node that they lead to, in rows of one width. An empty place has the edge -1."""

    edges: Int[np.ndarray, "width rows"]
    owners: Int[np.ndarray, "rows"]


@functools.lru_cache(maxsize=4)
def _layout(wiring: Wiring) -> tuple[_Rows, _Rows]:
    """One row for each node, and further ones for hubs, so that a hub pads no other node."""
    count, order = len(wiring.names), np.argsort(wiring.targets, kind="stable")
    targets, degrees = wiring.targets[order], np.bincount(wiring.targets, minlength=count)
    ranks = np.arange(len(order)) - (np.cumsum(degrees) - degrees)[targets]

    def further(first: int, width: int) -> np.ndarray:
        return -(-np.maximum(degrees - first, 0) // width)

    def cost(widths: tuple[int, int]) -> int:
        return count * widths[0] + further(*widths).sum() * (widths[1] + _ROW_COST)

    first, width = min(((a, b) for a in _WIDTHS for b in _WIDTHS[3:]), key=cost)
    rows, is_first = further(first, width), ranks < first
    slots, more = np.full((first, count), -1), np.full((width, rows.sum()), -1)
    slots[ranks[is_first], targets[is_first]] = order[is_first]
    row, place = np.divmod(ranks[~is_first] - first, width)
    more[place, (np.cumsum(rows) - rows)[targets[~is_first]] + row] = order[~is_first]
    return _Rows(slots, np.arange(count)), _Rows(more, np.repeat(np.arange(count), rows))


class _Gathered(eqx.Module):
    """Some rows of edges."""

    sources: UInt32[Array | np.ndarray, "width rows"]  # unsigned, which needs no test of the sign
    weights: Float[Array, "width rows 1"]

    def __call__(self, u: Fields, centre: Fields | None) -> Fields:
        """With `own` it weighs the differences from that, which keeps a level field exactly."""
        if u.shape[-1] == 1:
            # Reads of single numbers would keep the sum from being vectorised.
            read: Any = apart(u.at[self.sources].get(mode="promise_in_bounds"))
        else:
            read = (u.at[row].get(mode="promise_in_bounds") for row in self.sources)
        terms = [
            w * (x if centre is None else x - centre)
            for w, x in zip(self.weights, read, strict=True)
        ]
        return sum(terms[1:], terms[0])


class Routes(Exchange):
    """The sparse rates of a network."""

    first: _Gathered
    further: _Gathered
    owners: UInt32[Array | np.ndarray, "rows"]  # of the further rows
    leaving: Numeric
    keeps_mass: bool = eqx.field(static=True)
    most_further: int = eqx.field(static=True)  # rows of one node

    @classmethod
    def of(cls, migration: Migration) -> "Routes":
        wiring, xp = migration.wiring, namespace(migration.weights)
        weights, sources = xp.append(migration.weights, 0), np.append(wiring.sources, 0)

        def gathered(rows: _Rows) -> _Gathered:
            # An empty place reads the node itself, which is at hand.
            read = np.where(rows.edges < 0, rows.owners, sources[rows.edges]).astype(np.uint32)
            return _Gathered(read, weights[rows.edges][..., None])

        slots, more = _layout(wiring)
        owners, leaving = more.owners.astype(np.uint32), migration.leaving[:, None]
        static = migration.keeps_mass, longest_run(more.owners)
        return cls(gathered(slots), gathered(more), owners, leaving, *static)

    def __call__(self, u: Fields) -> Fields:
        u = apart(jnp.asarray(u))
        change = self.first(u, None) - self.leaving * u if self.keeps_mass else self.first(u, u)
        if not len(self.owners):
            return apart(change)
        centre = None if self.keeps_mass else u.at[self.owners].get(mode="promise_in_bounds")
        more = apart(self.further(u, centre))
        return added_to(change, self.owners, more, self.most_further)

    @property
    def total(self) -> Numeric:
        return self.leaving

    def limited(self, dt: Numeric) -> "Routes":
        first, further = (_Gathered(x.sources, x.weights * dt) for x in (self.first, self.further))
        return dataclasses.replace(self, first=first, further=further, leaving=self.leaving * dt)


def propagator_of(migration: Migration, dt: float, implicit: bool) -> np.ndarray:
    """The whole matrix of a step, in float64. It is made of sums of terms that are not negative.

    So its smallest entries keep their digits, and they decide when a far node is first reached.
    """
    count, wiring = len(migration.leaving), migration.wiring
    rate = max(migration.leaving.max(), 1 / dt)
    average = np.diag(1 - migration.leaving / rate)
    average[wiring.targets, wiring.sources] = migration.weights / rate
    if implicit:
        # (I - dt A)^-1 is the sum of the powers of `part`, and each round doubles their number.
        part, total = average * (rate * dt / (1 + rate * dt)), np.eye(count) / (1 + rate * dt)
        for _ in range(int(np.log2(100 * (1 + rate * dt))) + 1):
            total, part = total + part @ total, part @ part
        return total
    squarings = int(np.ceil(np.log2(rate * dt))) + 3
    mean, total = rate * dt / 2**squarings, np.eye(count)
    for k in range(10, 0, -1):
        total = np.eye(count) + mean / k * (average @ total)
    total *= np.exp(-mean)
    for _ in range(squarings):
        total = np.where(total < 1e-150, 0, total)  # their products would be slow subnormals
        total = total @ total
    return total


class DenseDensity(eqx.Module):
    """A step of a density on a small network, as what each node gains and loses."""

    gains: Numeric  # (nodes, nodes)
    lost: Numeric  # (nodes, 1), as is the next
    kept: Numeric
    rounding: RandomRounding = RandomRounding()

    @classmethod
    def of(cls, matrix: np.ndarray, sizes: np.ndarray) -> "DenseDensity":
        matrix = matrix * (sizes / (sizes @ matrix))
        gains = np.where(matrix < np.finfo(working_dtype()).tiny, 0, matrix)
        np.fill_diagonal(gains, 0)
        return cls(gains, (sizes @ gains / sizes)[:, None], np.diag(matrix)[:, None])

    def __call__(self, u: Fields) -> Fields:
        gained = jnp.matmul(self.gains, u, precision="highest")
        # An increment keeps a slow rate's digits, and a product those of what little is left.
        is_slow = self.lost < 0.5
        start = jnp.where(is_slow, u, self.kept * u)
        return self.rounding.add(start, jnp.where(is_slow, gained - self.lost * u, gained))
