"""Two ways to apply a stochastic matrix. Neither can leave the range of its input."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.hints import apart
from .._core.rounding import RandomRounding, Rounding
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace, working_dtype
from .._maps.grid import Axis
from .images import entries
from .kernels import Kernel


def with_ghosts(u: Fields, before: Fields, after: Fields, axis: int) -> Fields:
    """A plain copy. Fused into a stencil it would be branches, and XLA's `pad` is slow."""
    return apart(jnp.concatenate([apart(part, u.size) for part in (before, u, after)], axis))


def along(values: Numeric, axis: int, u: Fields) -> Array:
    return lax.expand_dims(jnp.asarray(values), [k for k in range(u.ndim) if k != axis])


class Band(eqx.Module):
    """A narrow band, applied as an increment, `repeats` times.

    Weighting differences keeps constants exactly, so rounding in the row sums cannot act as a
    reaction term. The diagonal holds over an eighth of each row, which leaves room for rounding
    inside the range and keeps tiny values to full relative precision.
    """

    weights: Float[Array, "offsets nodes"]
    offsets: tuple[int, ...] = eqx.field(static=True)
    repeats: int = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)
    rounding: RandomRounding
    index: int = eqx.field(static=True)

    def __init__(
        self, kernel: Kernel, grid: Axis, ratio: Numeric, reach: int, repeats: int, index: int
    ) -> None:
        self.index, self.rounding = index, RandomRounding()
        self.wraps, self.repeats = grid.wraps, repeats
        back, ahead = ((grid.n - 1) // 2, grid.n // 2) if self.wraps else (grid.n, grid.n)
        self.offsets = tuple(k for k in range(-min(reach, back), min(reach, ahead) + 1) if k)
        columns = np.arange(grid.size)[:, None] + self.offsets
        exists = self.wraps | ((columns >= 0) & (columns < grid.size))
        weights = entries(kernel, grid, ratio / repeats, columns % grid.size, reach)
        self.weights = namespace(weights).where(exists, weights, 0).T

    def __call__(self, u: Fields) -> Fields:
        return self._repeat(self._once, u)

    def transposed(self, u: Fields) -> Fields:
        return self._repeat(self._once_transposed, u)

    def _repeat(self, apply: Callable[[Numeric, Fields], Fields], u: Fields) -> Fields:
        if self.repeats == 1:
            return apply(0, u)
        return lax.fori_loop(0, self.repeats, lambda number, u: apply(number, u), u)

    def _neighbours(self, u: Fields, sign: int) -> list[Fields]:
        width, size = max(map(abs, self.offsets)), u.shape[self.index]
        part = functools.partial(lax.slice_in_dim, axis=self.index)
        if self.wraps:
            ghosts = part(u, size - width, size), part(u, 0, width)
        else:
            ghosts = (
                jnp.zeros_like(
                    u, shape=(*u.shape[: self.index], width, *u.shape[self.index + 1 :])
                ),
            ) * 2
        padded = with_ghosts(u, *ghosts, self.index)
        return [part(padded, width + sign * k, width + sign * k + size) for k in self.offsets]

    def _once(self, number: Numeric, u: Fields) -> Fields:
        weights = [along(weight, self.index, u) for weight in self.weights]
        rounding = self.rounding.again(number * u.ndim + self.index)
        return averaged(u, weights, self._neighbours(u, 1), rounding)

    def _once_transposed(self, number: Numeric, u: Fields) -> Fields:
        incoming = [
            jnp.roll(weight, k) for weight, k in zip(self.weights, self.offsets, strict=True)
        ]
        pairs = zip(incoming, self._neighbours(u, -1), strict=True)
        inflow = _sum([along(weight, self.index, u) * other for weight, other in pairs])
        return u + (inflow - along(self.weights.sum(axis=0), self.index, u) * u)


def averaged(u: Array, weights: list[Array], neighbours: list[Array], rounding: Rounding) -> Array:
    pairs = zip(weights, neighbours, strict=True)
    return rounding.add(u, _sum([weight * (other - u) for weight, other in pairs]))


def _sum(terms: list[Fields]) -> Fields:
    """Four running sums: a single chain would wait on each addition in turn."""
    chains = [sum(terms[k + 4 :: 4], terms[k]) for k in range(min(4, len(terms)))]
    return sum(chains[1:], chains[0])


class Dense(eqx.Module):
    """The full matrix, applied to the distances from the field's minimum and maximum.

    Each node takes the result measured from the nearer extreme. All terms then have one sign.
    """

    matrix: Float[Array, "nodes nodes"]
    rounding: RandomRounding
    grid: Axis | None = eqx.field(static=True)  # None on a network
    index: int = eqx.field(static=True)

    def __init__(self, matrix: Numeric, grid: Axis | None = None, index: int = 0) -> None:
        self.index, self.rounding = index, RandomRounding()
        # Subnormal entries would slow the product and add nothing.
        matrix = namespace(matrix).where(matrix < np.finfo(working_dtype()).tiny, 0, matrix)
        self.matrix = matrix / matrix.sum(axis=1, keepdims=True)
        self.grid = grid

    def __call__(self, u: Fields) -> Fields:
        least, greatest = u.min(self.index, keepdims=True), u.max(self.index, keepdims=True)
        above, below = self._times(self.matrix, u - least), self._times(self.matrix, greatest - u)
        is_low, add = above < below, self.rounding.again(self.index).add
        new = add(jnp.where(is_low, least, greatest), jnp.where(is_low, above, -below))
        if self.grid is None:
            return new
        return jnp.where(along(self.grid.is_free, self.index, u), new, u)

    def transposed(self, u: Fields) -> Fields:
        return self._times(self.matrix.T, u)

    def _times(self, matrix: Array, u: Fields) -> Fields:
        product = jnp.tensordot(matrix, u, (1, self.index), precision="highest")
        return jnp.moveaxis(product, 0, self.index)
