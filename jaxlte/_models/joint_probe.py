"""The drift and the noises of several species, evaluated on the host at many states."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.bounds import Bounds, anchor, extent
from .._core.tracing import Numeric, enable_x64, known, namespace, numpy_rules, shaped
from .._expression.on_numpy import OnHost
from .._expression.staging import Staged, stage
from .custom import at_site
from .vector_fields import Vector, VectorField

States = Float[np.ndarray, "*points species"]


class Box:
    """The bounds of all species, as arrays, and random states between them."""

    def __init__(self, bounds: Sequence[Bounds]) -> None:
        self.bounds = tuple(bounds)
        self.lower, self.upper = np.array(bounds).T
        self.origin, self.inward = np.array([anchor(own) for own in bounds]).T
        self.extent = np.array([extent(own) for own in bounds])
        self.ends = np.isfinite(bounds).sum(axis=1)  # how many are finite

    def distance(self, u: Numeric) -> Numeric:
        return abs(u - self.origin)

    def states(
        self, random: np.random.Generator, count: int, scales: Numeric, decades: tuple[float, float]
    ) -> States:
        """Inside the bounds. On an infinite interval they span those decades of `scales`."""
        shape = count, len(self.bounds)
        away = scales * 10 ** random.uniform(*decades, shape)
        # Nearer to a bound than this, rounding would hide how a coefficient vanishes.
        away = np.maximum(away, 1e-4 * abs(self.origin) * random.uniform(1, 2, shape))
        sign = np.where(self.ends, self.inward, random.choice([-1, 1], shape))
        near = 10 ** random.uniform(max(decades[0], -4), 0, shape)
        share = np.where(random.random(shape) < 0.5, random.uniform(0.01, 0.99, shape), near / 2)
        share = np.where(random.random(shape) < 0.5, share, 1 - share)
        return self.origin + np.where(self.ends == 2, share * self.extent, sign * away)

    def line(self, positions: np.ndarray, scales: Numeric, side: int) -> States:
        """States in which all species move away from their bounds as positive `positions` rise.

        It keeps as clear of the bounds as `states` does. `side` is for species that have none.
        """
        # Unequal, so that no difference of two species stays 0.
        away = positions[:, None] * np.random.default_rng(0).uniform(1, 2, len(self.bounds))
        share = np.clip(away / (1 + away), 5e-5, 1 - 5e-5)
        away = np.maximum(scales * away, 1e-4 * abs(self.origin))
        sign = np.where(self.ends, self.inward, side)
        return self.origin + np.where(self.ends == 2, share * self.extent, sign * away)

    def nudges(self, scales: Numeric, share: float) -> Numeric:
        """Tiny moves in from the lower and the upper bounds, at least this share of each."""
        ends = np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0)
        return namespace(scales).maximum(share**2 * scales, share * ends) * np.array([[1], [-1]])


@dataclasses.dataclass(frozen=True, eq=False)
class JointProbe:
    """Gives the drift, and then each noise's coefficients, for states along a last axis."""

    function: Staged  # its last constants stand for the site
    fields: tuple[VectorField, ...]
    params: PyTree  # with slots for the maps
    used: frozenset[str]

    @classmethod
    def of(
        cls, fields: tuple[VectorField, ...], params: PyTree, inputs: int, dtype: np.dtype
    ) -> "JointProbe":
        """`inputs` counts the coordinates and maps of a site."""
        used = frozenset().union(*(field.used for field in fields))

        def values(params: PyTree, site: list[Array], u: Array) -> list[Vector]:
            params, place = at_site(used, params, site)
            return [field(params, u, place) for field in fields]

        with enable_x64(dtype == np.float64), numpy_rules():
            like = shaped((len(fields[0].species),))
            function = stage(values, like, params, [np.zeros((), dtype)] * inputs)
        return cls(function, fields, params, used)

    @property
    def species(self) -> tuple[str, ...]:
        return self.fields[0].species

    def __call__(self, u: Numeric, sites: Sequence[Numeric] = ()) -> Numeric:
        """Of shape `(*points, fields, species)`. `sites` broadcast over the points.

        It is computed on the host unless something is traced.
        """
        points = np.broadcast_shapes(u.shape[:-1], *map(np.shape, sites))
        dtype, size = self.function.shapes[0].dtype, int(np.prod(points))
        is_wide = dtype == np.float64
        if known((self.function, u, sites)) is None:
            with enable_x64(is_wide), numpy_rules():
                flat = (jnp.broadcast_to(x, points).ravel().astype(dtype) for x in sites)
                rows = jnp.broadcast_to(u, (*points, u.shape[-1])).reshape(size, -1).astype(dtype)
                values = _values(self.function, rows, *flat)
                return values.reshape(*points, *values.shape[1:])
        states = np.broadcast_to(u, (*points, u.shape[-1])).reshape(size, -1)
        columns = (np.broadcast_to(x, points).ravel() for x in sites)
        values = np.stack(OnHost.of(self.function)(*columns, states), axis=1)
        return values.reshape(*points, *values.shape[1:])


@jax.jit
def _values(function: Staged, u: Array, *sites: Array) -> Array:
    return jax.vmap(lambda u, *site: jnp.stack(function.at_site(*site)(u)))(u, *sites)
