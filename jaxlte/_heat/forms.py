"""Two ways to apply a stochastic matrix. Neither can leave the range of its input."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.fastmath import apart
from .._core.tracing import Numeric, namespace, working_dtype
from .._equation.grid import Grid
from .images import entries
from .kernels import Kernel

Fields = Float[Array, "nodes paths"]


def with_ghosts(u: Fields, before: Fields, after: Fields) -> Fields:
    """A plain copy. Fused into a stencil it would be branches, and XLA's `pad` is slow."""
    return apart(jnp.concatenate([apart(part) for part in (before, u, after)]))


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

    def __init__(
        self, kernel: Kernel, grid: Grid, ratio: Numeric, reach: int, repeats: int
    ) -> None:
        self.wraps, self.repeats = grid.kind == "periodic", repeats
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

    def _repeat(self, apply: Callable[[Fields], Fields], u: Fields) -> Fields:
        if self.repeats == 1:
            return apply(u)
        return lax.fori_loop(0, self.repeats, lambda _, u: apply(u), u)

    def _neighbours(self, u: Fields, sign: int) -> list[Fields]:
        width = max(map(abs, self.offsets))
        if self.wraps:
            padded = with_ghosts(u, u[-width:], u[:width])
        else:
            padded = with_ghosts(u, *[jnp.zeros_like(u, shape=(width, u.shape[1]))] * 2)
        return [padded[width + sign * k : width + sign * k + len(u)] for k in self.offsets]

    def _once(self, u: Fields) -> Fields:
        pairs = zip(self.weights, self._neighbours(u, 1), strict=True)
        return u + _sum([weight[:, None] * (other - u) for weight, other in pairs])

    def _once_transposed(self, u: Fields) -> Fields:
        incoming = [
            jnp.roll(weight, k) for weight, k in zip(self.weights, self.offsets, strict=True)
        ]
        pairs = zip(incoming, self._neighbours(u, -1), strict=True)
        inflow = _sum([weight[:, None] * other for weight, other in pairs])
        return u + (inflow - self.weights.sum(axis=0)[:, None] * u)


def _sum(terms: list[Fields]) -> Fields:
    """Four running sums: a single chain would wait on each addition in turn."""
    chains = [sum(terms[k + 4 :: 4], terms[k]) for k in range(min(4, len(terms)))]
    return sum(chains[1:], chains[0])


class Dense(eqx.Module):
    """The full matrix, applied to the distances from the field's minimum and maximum.

    Each node takes the result measured from the nearer extreme. All terms then have one sign.
    """

    matrix: Float[Array, "nodes nodes"]
    grid: Grid = eqx.field(static=True)

    def __init__(self, kernel: Kernel, grid: Grid, ratio: Numeric) -> None:
        matrix = entries(kernel, grid, ratio, np.arange(grid.size, dtype=np.int32)[None], None)
        # Subnormal entries would slow the product and add nothing.
        matrix = namespace(matrix).where(matrix < np.finfo(working_dtype()).tiny, 0, matrix)
        self.matrix = matrix / matrix.sum(axis=1, keepdims=True)
        self.grid = grid

    def __call__(self, u: Fields) -> Fields:
        least, greatest = u.min(axis=0, keepdims=True), u.max(axis=0, keepdims=True)
        above = jnp.matmul(self.matrix, u - least, precision="highest")
        below = jnp.matmul(self.matrix, greatest - u, precision="highest")
        new = jnp.where(above < below, least + above, greatest - below)
        return jnp.where(self.grid.is_free[:, None], new, u)

    def transposed(self, u: Fields) -> Fields:
        return jnp.matmul(self.matrix.T, u, precision="highest")
