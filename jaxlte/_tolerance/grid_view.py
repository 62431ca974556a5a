"""The grid as a statistic sees it, so that it can mean the same on every grid."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import checks
from .._core.tracing import numpy_rules, to_working
from .._equation.domain import Domain
from .._equation.grid import COORDINATES


class GridView:
    """What `solve` passes to `fn(u, grid)`. Its methods take values at the nodes, such as `u**2`.

    `xs`, `ys` and `zs` are the nodes along each axis, and `cells` the volume that each node stands
    for, which is 0 outside a mask. Values may have further axes in front.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.xs, self.ys, self.zs = (*to_working(domain.axes), None, None)[:3]
        self.cells = to_working(np.broadcast_to(domain.cells, domain.grid.shape))

    @numpy_rules()
    def integral(self, values: ArrayLike) -> Float[Array, "..."]:
        """Over the inside of the domain."""
        weighted = self.cells * jnp.where(self.cells > 0, self._at_nodes(values), 0)
        return weighted.sum(axis=tuple(range(-self.cells.ndim, 0)))

    def mean(self, values: ArrayLike) -> Float[Array, "..."]:
        """The integral over the volume."""
        return self.integral(values) / float(self._domain.cells.sum())

    @numpy_rules()
    def at(
        self,
        values: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
    ) -> Float[Array, "..."]:
        """At points whose coordinates broadcast together, linear between the nodes of the inside.

        Apply a function first, as in `at(u**2, x)`: interpolating u would smooth its noise away.
        """
        given, ndim = [value for value in (x, y, z) if value is not None], self.cells.ndim
        if len(given) != ndim or any(value is None for value in (x, y, z)[:ndim]):
            raise ValueError(f"grid.at needs the coordinates {', '.join(COORDINATES[:ndim])}.")
        checks.require_concrete("a point of grid.at", given)
        points = np.broadcast_arrays(*map(checks.real_array, COORDINATES, given))
        sides = [self._sides(k, point) for k, point in enumerate(points)]
        nodes, weights = [], []
        for corner in itertools.product(*sides):
            index, shares = zip(*corner, strict=True)
            nodes.append(np.ravel_multi_index(index, self.cells.shape))
            weights.append(np.prod(shares, axis=0) * (self.cells[index] > 0))
        index, shares = np.stack(nodes, -1), np.stack(weights, -1)
        total = shares.sum(axis=-1, keepdims=True)
        for outside in np.flatnonzero(total == 0)[:1]:
            place = ", ".join(f"{point.flat[outside]:g}" for point in points)
            raise OutsideError(f"grid.at was asked for ({place}), which lies outside the mask.")
        # A node that counts for nothing may be NaN, so the nearest stands in for it.
        nearest = np.take_along_axis(index, shares.argmax(axis=-1, keepdims=True), -1)
        field = self._at_nodes(values)
        read = field.reshape(*field.shape[:-ndim], -1)[..., np.where(shares > 0, index, nearest)]
        return (read * to_working(shares / total)).sum(axis=-1)

    def _sides(self, index: int, point: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        axis, length = self._domain.grid.axes[index], self._domain.sites.lengths[index]
        is_outside = ~((point >= -1e-6 * length) & (point <= length * (1 + 1e-6)))
        if is_outside.any():
            raise ValueError(
                f"{COORDINATES[index]} holds {point[is_outside][0]:g}; give grid.at values in "
                f"[0, {length:g}]."
            )
        place = np.clip(point / length, 0, 1) * axis.n
        place = np.where(abs(place - np.round(place)) < 1e-9, np.round(place), place)
        low = np.minimum(np.floor(place), axis.n - 1).astype(int)
        return [(low, 1 - (place - low)), ((low + 1) % axis.size, place - low)]

    def _at_nodes(self, values: ArrayLike) -> Array:
        array, shape = jnp.asarray(values).astype(float), self.cells.shape
        if array.ndim and (array.ndim < len(shape) or not _fits(array.shape, shape)):
            raise ValueError(
                f"grid needs a value for each node, of shape {shape}, got {array.shape}."
            )
        return jnp.broadcast_to(array, (*array.shape[: -len(shape)], *shape))


class OutsideError(ValueError):
    """A point has no node of the inside next to it, which a finer grid may mend."""


def _fits(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return all(size in (1, own) for size, own in zip(given[::-1], shape[::-1], strict=False))
