"""The grid as a statistic sees it, so that it can mean the same on every grid."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._coefficients.by_node import positions_of
from .._core import checks
from .._core.tracing import known, numpy_rules, to_working
from .._domains.domain import Domain
from .._domains.grid_space import OutsideError
from .._maps.grid import COORDINATES

Range = tuple[float, float] | None


class GridView:
    """What `solve` passes to `fn(u, grid)`. Its methods take values at the nodes, such as `u**2`.

    `xs`, `ys` and `zs` are the nodes along each axis, and `cells` the volume that each node stands
    for, which is 0 outside a mask. Values may have further axes in front. On a network, `nodes` has
    the names, `cells` the sizes, and `at` takes a name or a list of them.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.nodes = domain.space.names
        self.field_shape = domain.shape
        self.is_placed = False  # whether `fn` has asked where the nodes are
        self.shares_read: set[float] = set()  # of the upper node, for each point that `at` has read
        self._threshold: Array | None = None
        self.cells = to_working(np.broadcast_to(domain.space.cells, domain.space.shape))

    @property
    def xs(self) -> np.ndarray:
        self.is_placed = True
        return to_working(self._domain.space.positions[0])

    @property
    def ys(self) -> np.ndarray | None:
        self.is_placed = True
        return to_working((*self._domain.space.positions, None)[1])

    @property
    def zs(self) -> np.ndarray | None:
        self.is_placed = True
        return to_working((*self._domain.space.positions, None, None)[2])

    @numpy_rules()
    def integral(
        self, values: ArrayLike, x: Range = None, y: Range = None, z: Range = None
    ) -> Float[Array, "..."]:
        """Over the inside of the domain, or over its part within ranges such as `x=(40, 50)`."""
        volumes = to_working(self._volumes((x, y, z)))
        weighted = volumes * jnp.where(volumes > 0, self._at_nodes(values), 0)
        return weighted.sum(axis=tuple(range(-self.cells.ndim, 0)))

    def mean(
        self, values: ArrayLike, x: Range = None, y: Range = None, z: Range = None
    ) -> Float[Array, "..."]:
        """The integral over the volume."""
        if not (volume := float(self._volumes((x, y, z)).sum())):
            raise OutsideError("grid.mean was asked for a region that lies outside the mask.")
        return self.integral(values, x, y, z) / volume

    def _volumes(self, ranges: tuple[Range, ...]) -> np.ndarray:
        """Weights that integrate the line through the nodes, so that an edge may lie anywhere."""
        volumes = np.broadcast_to(self._domain.space.cells, self.cells.shape)
        for index, given in enumerate(ranges):
            if given is None:
                continue
            ends = checks.real_array(COORDINATES[index], given)
            if (
                index >= self.cells.ndim
                or self.nodes
                or ends.shape != (2,)
                or not ends[0] < ends[1]
            ):
                raise ValueError(
                    f"{COORDINATES[index]} is {given!r:.40}; give a range (low, high) along an "
                    "axis that the domain has."
                )
            grid = self._domain.grid_space.grid
            axis = grid.axes[index]
            gaps = np.clip(self._places(index, ends)[:, None] - np.arange(axis.n + 1), -1, 1)
            shares = np.diff(gaps - gaps * abs(gaps) / 2, axis=0)[0]
            shares = np.bincount(np.arange(axis.n + 1) % axis.size, shares)
            volumes = volumes * grid.along(index, shares / axis.cells)
        return volumes

    @numpy_rules()
    def at(
        self,
        values: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
    ) -> Float[Array, "..."]:
        """At points whose coordinates broadcast together, linear between the nodes of the inside.

        Where `solve` refines a line under white noise, it interpolates `fn` itself in the place.
        Elsewhere apply a function first, as in `at(u**2, x)`, or the noise is smoothed away.
        """
        if self.nodes is not None:
            return self._at_named(values, x)
        given, ndim = [value for value in (x, y, z) if value is not None], self.cells.ndim
        if len(given) != ndim or any(value is None for value in (x, y, z)[:ndim]):
            raise ValueError(f"grid.at needs the coordinates {', '.join(COORDINATES[:ndim])}.")
        if known(given) is None:
            raise ValueError("the points of grid.at must be fixed, and cannot depend on u.")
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
        self.shares_read.update((shares / total)[..., -1].round(9).ravel().tolist())
        weights = to_working(shares / total)
        if self._threshold is not None:
            return jnp.where(self._threshold < weights[..., 1], read[..., 1], read[..., 0])
        return (read * weights).sum(axis=-1)

    @contextlib.contextmanager
    def picking(self, threshold: Array) -> Iterator[None]:
        """On a line, `at` then takes the upper node if its share is above this, else the lower."""
        self._threshold = threshold
        try:
            yield
        finally:
            self._threshold = None

    def _at_named(self, values: ArrayLike, name: Any) -> Float[Array, "..."]:
        assert self.nodes is not None
        is_one = not isinstance(name, list | np.ndarray)
        index = positions_of([name] if is_one else name, self.nodes, "grid.at")
        return self._at_nodes(values)[..., index[0] if is_one else index]

    def _places(self, index: int, point: np.ndarray) -> np.ndarray:
        """In units of the spacing."""
        axis, length = self._domain.grid_space.grid.axes[index], self._domain.sites.lengths[index]
        is_outside = ~((point >= -1e-6 * length) & (point <= length * (1 + 1e-6)))
        if is_outside.any():
            raise ValueError(
                f"{COORDINATES[index]} holds {point[is_outside][0]:g}; give values in "
                f"[0, {length:g}]."
            )
        place = np.clip(point / length, 0, 1) * axis.n
        return np.where(abs(place - np.round(place)) < 1e-9, np.round(place), place)

    def _sides(self, index: int, point: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        axis, place = self._domain.grid_space.grid.axes[index], self._places(index, point)
        low = np.minimum(np.floor(place), axis.n - 1).astype(int)
        return [(low, 1 - (place - low)), ((low + 1) % axis.size, place - low)]

    def _at_nodes(self, values: ArrayLike) -> Array:
        array, shape = jnp.asarray(values).astype(float), self.cells.shape
        if array.ndim and (array.ndim < len(shape) or not _fits(array.shape, shape)):
            raise ValueError(
                f"grid needs a value for each node, of shape {shape}, got {array.shape}."
            )
        return jnp.broadcast_to(array, (*array.shape[: -len(shape)], *shape))


def _fits(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return all(size in (1, wanted) for size, wanted in zip(given[::-1], shape[::-1], strict=False))
