"""Piecewise polynomials on a fixed number of cells, so that a new model changes no shape."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from .fastmath import polynomial
from .hints import fusible
from .tracing import Numeric, namespace, working_dtype

CELLS = 8192
# Where a function is sampled within a cell, which is [-1, 1].
NODES = chebyshev.chebpts1(6)

_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True)) @ np.linalg.inv(_TO_SERIES)
_ANTIDERIVATIVE = chebyshev.chebint(_TO_SERIES, lbnd=-1)


class Place(NamedTuple):
    """Where a point lies on an axis: its cell, and its offset in that cell."""

    cell: Int[Array, "*shape"]
    offset: Float[Array, "*shape"]  # in [-1, 1]


class Axis(NamedTuple):
    """Cells on [low, high], with low < 0 < high: half on each side, and finest around 0."""

    low: Numeric
    high: Numeric

    def nodes(self) -> tuple[Numeric, Numeric]:
        """The sample points, `(CELLS, 6)`, and their derivative by the offset in the cell."""
        xp = namespace(self)
        position = (np.arange(CELLS)[:, None] + (1 + NODES) / 2) / (CELLS / 2) - 1
        reach = xp.where(position < 0, _squash(-self.low), _squash(self.high))
        stretch = 1 / (1 - abs(position) * reach / 2)
        return position * reach * stretch, reach * stretch**2 / CELLS

    def at(self, cell: Numeric, offset: Numeric) -> Numeric:
        xp = namespace(self, cell, offset)
        position = (cell - CELLS // 2 + (1 + offset) / 2) / (CELLS / 2)
        squashed = position * xp.where(position < 0, _squash(-self.low), _squash(self.high))
        return squashed / (1 - abs(squashed) / 2)

    def place(self, x: Float[Array, "*shape"]) -> Place:
        """The cell of `x`; points beyond the axis are placed at its end."""
        half = CELLS // 2
        scale = jnp.where(x < 0, half / _squash(-self.low), half / _squash(self.high))
        position = jnp.clip(fusible(_squash(x)) * scale, -half, half)
        cell = jnp.minimum(jnp.floor(position), half - 1)
        return Place(cell.astype(jnp.int32) + half, 2 * (position - cell) - 1)


def _squash(x: Numeric) -> Numeric:
    return x / (1 + abs(x) / 2)


def _apply(matrix: np.ndarray, rows: Numeric) -> Numeric:
    if isinstance(rows, np.ndarray):
        return rows @ matrix.T
    return jnp.matmul(rows, matrix.T.astype(rows.dtype), precision="highest")


def _terms() -> int:
    return 6 if working_dtype() == np.float64 else 3


def series(samples: Numeric) -> Numeric:
    """Chebyshev coefficients of each cell, from samples at `NODES` along the last axis."""
    first = samples[..., :1]
    return _apply(_TO_SERIES, samples - first) + first * (np.arange(len(NODES)) == 0)


def powers(samples: Numeric, terms: int | None = None) -> Numeric:
    """A table `(terms, cells)` for `lookup`, by default as long as working precision needs."""
    terms = terms or _terms()
    table = _apply(_TO_POWERS[:terms, :terms], series(samples)[..., :terms])
    return table.reshape(-1, terms).T


def integrals(samples: Numeric) -> tuple[Numeric, Numeric]:
    """The integrals from each cell's left edge to its nodes, and to its right edge."""
    to_points = chebyshev.chebvander(np.append(NODES, 1), len(NODES)) @ _ANTIDERIVATIVE
    values = _apply(to_points, samples)
    return values[..., :-1], values[..., -1]


def extent(samples: Numeric) -> tuple[Numeric, Numeric]:
    """Bounds that the interpolant provably keeps, since |T_k| <= 1, padded for rounding."""
    coefficients = series(samples)
    swing = abs(coefficients[..., 1:]).sum(axis=-1)
    low = (coefficients[..., 0] - swing).min(axis=-1)
    high = (coefficients[..., 0] + swing).max(axis=-1)
    pad = 1e-3 * (high - low) + 16 * np.finfo(working_dtype()).eps * (abs(low) + abs(high))
    return low - pad, high + pad


def error(samples: Numeric) -> Numeric:
    """An estimate of each cell's interpolation error."""
    return abs(series(samples)[..., min(_terms(), 4) :]).sum(axis=-1)


def lookup(table: Float[Array, "terms cells"], place: Place) -> Float[Array, "*shape"]:
    # NaN input has an arbitrary cell, so the index is clamped.
    return polynomial([row.at[place.cell].get(mode="clip") for row in table], place.offset)
