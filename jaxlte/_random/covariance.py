"""A correlation function on a grid, summed over the images of each periodic axis."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from .._core.tracing import Numeric, is_traced, known, namespace, surely
from .._domains.domain import Domain
from .._domains.grid_space import GridSpace
from .._models.models import named_params
from .._problems.correlation import Correlation, Matern, kernel_of

Kernel = Callable[[Numeric], Numeric]

# Distant images vary so smoothly that this many points along an axis give their sum.
_POINTS = 14
_MOST_FAR_VALUES = 2**25


class Covariance:
    """The covariance of the noise between any two nodes of a grid."""

    def __init__(
        self, kernel: Kernel, space: GridSpace, spacings: list[Numeric], reach: float
    ) -> None:
        """Beyond `reach`, in units of the box, the kernel is below rounding."""
        self._kernel, self._spacings, self._reach = kernel, spacings, reach
        self.shape = space.shape
        self.wraps = [axis.wraps for axis in space.grid.axes]

    def torus(self, padding: int) -> tuple[int, ...]:
        walled = [k for k, wraps in enumerate(self.wraps) if not wraps]
        # Beyond the least padding, a thin box needs as much room across as along.
        widest = max((self._spacings[k] * (self.shape[k] - 1) for k in walled), default=0)

        def size(count: int, spacing: float, wraps: bool) -> int:
            extra = (padding - 2) * widest / spacing
            return count if wraps else fft.next_fast_len(math.ceil(2 * (count - 1) + extra), True)

        return tuple(map(size, self.shape, self._spacings, self.wraps))

    def on_torus(self, torus: tuple[int, ...], is_tapered: bool = False) -> Numeric:
        """The covariance of the first node with every other."""
        offsets = [np.arange(size // 2 + 1) for size in torus]
        values = self._at(offsets)
        if is_tapered:
            # Level off smoothly outside the box, where the values are ours to choose.
            xp, taper = namespace(values), 1.0
            for k, (offset, wraps) in enumerate(zip(np.ix_(*offsets), self.wraps, strict=True)):
                if not wraps:
                    s = np.clip(
                        (offset - self.shape[k] + 1) / (torus[k] / 2 - self.shape[k] + 1),
                        1e-3,
                        1 - 1e-3,
                    )
                    taper = taper * (1 - np.tanh((s - 0.5) / (s * (1 - s)))) / 2
            floor = xp.maximum(values.min(), 0)
            values = floor + (values - floor) * taper
        return values[
            np.ix_(*(np.minimum(np.arange(size), size - np.arange(size)) for size in torus))
        ]

    @functools.cached_property
    def _by_offset(self) -> Numeric:
        return self.on_torus(
            tuple(n if wraps else 2 * n for n, wraps in zip(self.shape, self.wraps, strict=True))
        )

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Numeric:
        """The matrix between nodes that are given by flat index."""
        pairs = zip(*(np.unravel_index(x, self.shape) for x in (rows, columns)), strict=True)
        return self._by_offset[tuple(np.abs(a[:, None] - b[None]) for a, b in pairs)]

    def samples(self, count: int) -> list[np.ndarray]:
        """Some blocks of about `count` nodes, from close together to spread out."""
        side = round(count ** (1 / len(self.shape)))
        strides = {min(4**k, max(max(self.shape) // side, 1)) for k in range(6)}
        flat = np.arange(math.prod(self.shape)).reshape(self.shape)
        return [flat[(slice(0, side * s, s),) * flat.ndim].ravel() for s in sorted(strides)]

    def _at(self, offsets: list[np.ndarray]) -> Numeric:
        near = itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in self.wraps))
        total: Numeric = sum(self._image(np.ix_(*offsets), shift) for shift in near)
        if any(self.wraps):
            total = total + self._far(offsets)
        if not np.isfinite(known(total, 1)).all() or surely(total.ravel()[0] <= 0):
            raise ValueError("correlation is not finite at every distance, or is not a covariance.")
        return total / total.ravel()[0]

    def _image(self, offsets: tuple[np.ndarray, ...], shift: tuple[Numeric, ...]) -> Numeric:
        parts = zip(offsets, shift, self.shape, self._spacings, strict=True)
        squares = sum(((offset + k * count) * spacing) ** 2 for offset, k, count, spacing in parts)
        xp = namespace(squares)
        r = xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)
        if math.isfinite(self._reach) or not any(self.wraps):
            return self._kernel(r)
        # A sum that never ends is taken under a window far wider than the box.
        cells = zip(offsets, shift, self.shape, self.wraps, strict=True)
        far = sum((offset / count + k) ** 2 for offset, k, count, wraps in cells if wraps)
        return self._kernel(r) * np.exp(-far * (6 / self._images) ** 2)

    @property
    def _images(self) -> int:
        """How many there are on each side."""
        periodic = sum(self.wraps)
        others = math.prod(
            2 * n for n, wraps in zip(self.shape, self.wraps, strict=True) if not wraps
        )
        most = max(int((_MOST_FAR_VALUES / others) ** (1 / periodic) / _POINTS / 2), 16)
        return int(min(self._reach + 1, most))

    def _far(self, offsets: list[np.ndarray]) -> Numeric:
        ranges = (range(-self._images, self._images + 1) if wraps else (0,) for wraps in self.wraps)
        shifts = np.array([s for s in itertools.product(*ranges) if max(map(abs, s)) > 1])
        if not len(shifts):
            return 0.0
        nodes = chebyshev.chebpts1(_POINTS)
        points = [
            (1 + nodes) * n / 4 if wraps else offset
            for offset, n, wraps in zip(offsets, self.shape, self.wraps, strict=True)
        ]
        grids = tuple(x[..., None] for x in np.ix_(*points))
        chunks = np.array_split(
            shifts, math.ceil(len(shifts) * math.prod(map(len, points)) / 2**22)
        )
        total = sum(
            self._image(grids, tuple(chunk.T)).sum(axis=-1) for chunk in chunks if len(chunk)
        )
        xp, fit = namespace(total), np.linalg.inv(chebyshev.chebvander(nodes, _POINTS - 1))
        for axis in np.flatnonzero(self.wraps):
            spread = (
                chebyshev.chebvander(4 * offsets[axis] / self.shape[axis] - 1, _POINTS - 1) @ fit
            )
            total = xp.moveaxis(
                (xp.moveaxis(total, axis, -1)[..., None, :] * spread).sum(axis=-1), -1, axis
            )
        return total


def covariances(
    domain: Domain, correlation: Correlation | None = None
) -> tuple[Covariance, Covariance]:
    """The covariance on that grid, and a concrete one like it: itself, if nothing is traced."""
    correlation = domain.problem.correlation if correlation is None else correlation
    kernel = plan = kernel_of(correlation, named_params(domain.problem.model))
    space = domain.grid_space
    at_zero, spacings = kernel(np.zeros(1)), space.spacings
    is_known = not is_traced(at_zero, spacings)
    if is_known:
        at_zero = kernel(np.full(1, 1e-30 * spacings[0])) if np.isnan(at_zero[0]) else at_zero
        if not abs(at_zero[0] - 1) <= 1e-6:
            raise ValueError(
                f"correlation is {at_zero[0]:.6g} at r = 0, but must be 1 there; "
                "divide it by that, and put its square root into noise."
            )
        # A removable singularity, as in sin(r) / r.
        kernel = plan = functools.partial(lambda given, r: np.where(r == 0, 1.0, given(r)), kernel)
    elif is_traced(spacings):
        spacings = [1 / count for count in space.counts]
    periods = [h * count for h, count in zip(spacings, space.counts, strict=True)]
    if not is_known:
        length, smoothness = correlation.nominal if isinstance(correlation, Matern) else (None, 2.5)
        is_sized = length is not None and spacings is space.spacings
        plan = Matern(1.5 * (length or 0) if is_sized else max(periods) / 4, smoothness)
    distances = min(periods) * np.geomspace(0.5, 4096, 400)
    matters = np.abs(plan(distances)) > 1e-17
    reach = math.inf if matters[-20:].any() else distances[matters].max(initial=0) / min(periods)
    planned = Covariance(plan, space, spacings, reach)
    return planned if is_known else Covariance(kernel, space, space.spacings, reach), planned
