"""Sums by owner that give the same bits in every run."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .tracing import Numeric


def longest_run(owners: Int[np.ndarray, "terms"]) -> int:
    """The most terms that one owner has, up to a power of two, so that few programs compile."""
    return 1 << (int(np.bincount(owners, minlength=1).max()) - 1).bit_length()


def added_to(
    totals: Float[Array, "owners *rest"],
    owners: Numeric,
    terms: Float[Array, "terms *rest"],
    longest: int,
) -> Float[Array, "owners *rest"]:
    """`owners` is sorted, and `longest` is its `longest_run`."""

    def folded(terms: Array) -> Array:
        """A GPU scatters in any order, which does not matter once all but one term are 0."""
        rows = lax.expand_dims(jnp.asarray(owners), range(1, terms.ndim))
        index = lax.broadcasted_iota(np.int32, rows.shape, 0)
        for step in (2**k for k in range(longest.bit_length() - 1)):
            is_shared = (jnp.roll(rows, -step, 0) == rows) & (index + step < len(rows))
            terms = terms + jnp.where(is_shared, jnp.roll(terms, -step, 0), 0)
        return jnp.where((jnp.roll(rows, 1, 0) != rows) | (index == 0), terms, 0)

    terms = lax.platform_dependent(terms, cpu=lambda terms: terms, default=folded)
    return totals.at[owners].add(terms, indices_are_sorted=True, mode="promise_in_bounds")
