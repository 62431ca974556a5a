"""One axis of a map beside one axis of a grid: which of its points each node reads, and how."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._core.ordered_sums import added_to, longest_run
from .._core.tracing import Numeric, namespace

Shares = Float[np.ndarray, "places"]  # of the axis's length


class MapAxis(NamedTuple):
    """A map's points along one axis."""

    positions: Shares
    indices: Int[np.ndarray, "places"]  # of the value at each; a ring has its first at both ends

    @property
    def has_cells(self) -> bool:
        return bool(self.positions[0] > 0)

    @property
    def gap(self) -> float:
        return float(np.diff(self.positions).min(initial=np.inf))

    def nearest(self, shares: Shares) -> Int[np.ndarray, "places"]:
        return self.indices[self._nearest(shares)]

    def between(self, shares: Shares) -> tuple[np.ndarray, np.ndarray, Shares]:
        """The indices on either side of each place, and its share of the way between them."""
        place = self._place(shares)
        low = np.floor(place + 1e-9).astype(int)
        high = np.minimum(low + 1, len(self.indices) - 1)
        return self.indices[low], self.indices[high], np.where(place - low < 1e-9, 0, place - low)

    def linear(self, values: Numeric, axis: int, shares: Shares) -> Numeric:
        low, high, part = self.between(shares)
        left = pick(values, low, axis)
        if not part.any():
            return left
        return left + along(part, axis, values.ndim) * (pick(values, high, axis) - left)

    def averages(self, centres: Shares, width: float, wraps: bool) -> sparse.csr_array:
        """Weights for the mean over each node's cell: of cells, or of the line through points."""
        bends = self._borders[1:-1] if self.has_cells else self.positions
        bends = np.unique(np.clip(np.append(bends, [0, 1]), 0, 1))
        bends = np.concatenate([bends - 1, bends, bends + 1]) if wraps else bends
        ends = np.clip([centres - width / 2, centres + width / 2], bends[0], bends[-1])
        cuts = np.union1d(bends, ends)
        middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        rows = np.maximum(np.searchsorted(ends[0], middles) - 1, 0)
        is_kept = (middles > ends[0, rows]) & (middles < ends[1, rows]) & (lengths > 1e-9 * width)
        rows, middles, lengths = rows[is_kept], middles[is_kept] % 1, lengths[is_kept]
        low, high, part = self.between(middles)
        part = np.round(part) if self.has_cells else part
        weights = np.append(1 - part, part) * np.tile(lengths / width, 2)
        places = np.tile(rows, 2), np.append(low, high)
        return sparse.csr_array((weights, places), (len(centres), self.indices.max() + 1))

    def walk(self, starts: Shares, length: float, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
        """The cells that a walk from each start passes, in order, and the share of it in each.

        It goes backwards if `length` is negative, and stops at a wall. Short rows repeat their
        last cell, with a share of 0.
        """
        count, borders = len(self.indices), self._borders
        stops = starts + length if wraps else np.clip(starts + length, 0, 1)
        turns = np.floor(stops + 1e-12).astype(int) * wraps
        first, last = self._nearest(starts), self._nearest(stops - turns) + turns * count
        counts = np.arange(abs(last - first).max() + 1)
        moves = np.minimum(counts, abs(last - first)[:, None])
        turns, cells = np.divmod(first[:, None] + int(np.sign(length)) * moves, count)
        low, high = np.sort([starts, stops], axis=0)[:, :, None] - turns
        overlaps = np.minimum(borders[cells + 1], high) - np.maximum(borders[cells], low)
        return self.indices[cells], np.maximum(overlaps, 0) * (moves == counts) / abs(length)

    @property
    def _borders(self) -> Shares:
        middles = (self.positions[1:] + self.positions[:-1]) / 2
        return np.clip(np.concatenate([[0], middles, [1]]), 0, 1)

    def _place(self, shares: Shares) -> np.ndarray:
        return np.interp(shares, self.positions, np.arange(len(self.positions)))

    def _nearest(self, shares: Shares) -> np.ndarray:
        return np.floor(self._place(shares) + 0.5).astype(int)


def pick(values: Numeric, index: np.ndarray, axis: int) -> Numeric:
    if index.ndim == 1 and np.array_equal(index, np.arange(values.shape[axis])):
        return values
    return values[(slice(None),) * (axis % values.ndim) + (index,)]


def along(values: Numeric, axis: int, ndim: int) -> Numeric:
    """Shaped to broadcast against an array with `ndim` axes, of which it takes the place of one."""
    return values.reshape(*values.shape, *[1] * (ndim - 1 - axis % ndim))


def weighted(weights: sparse.csr_array, values: Numeric, axis: int) -> Numeric:
    """Apply a matrix along one axis."""
    xp = namespace(values)
    moved = xp.moveaxis(values, axis, 0)
    flat = moved.reshape(len(moved), -1)
    if xp is np and flat.flags.c_contiguous:
        flat = weights @ flat
    elif xp is np:
        # SciPy copies it into rows, which is quick only for a part that fits the cache.
        parts = np.array_split(flat, min(-(-flat.size // 2**16), flat.shape[1]), axis=1)
        flat = np.concatenate([weights @ part for part in parts], axis=1)
    else:
        entries = weights.tocoo()
        terms = jnp.asarray(entries.data[:, None], flat.dtype) * flat[entries.col]
        zeros = jnp.zeros((weights.shape[0], flat.shape[1]), flat.dtype)
        flat = added_to(zeros, entries.row, terms, longest_run(entries.row))
    return xp.moveaxis(flat.reshape(-1, *moved.shape[1:]), 0, axis)
