"""From amounts for each unit of size to whole numbers, and back."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._analysis.actions import cell_sizes
from .._core import bits
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, known, namespace, numpy_rules, surely
from .._domains.domain import Domain
from .._random.streams import Stream
from .._random.whole_draws import MOST_COUNT

Counts = Int[Array, "species *nodes paths"]


class Census(eqx.Module):
    """The sizes of the cells. A node that a wall holds, or a mask hides, has no individuals."""

    sizes: Numeric
    is_free: Numeric
    held: Numeric  # what the other nodes show
    # The whole and the fractional part of the start, which has more digits than the job's u0.
    start: tuple[Numeric, Numeric] | None

    @classmethod
    @numpy_rules()
    def of(cls, domain: Domain, u0: Numeric) -> "Census":
        if len(set(domain.for_each(lambda x: x.space.is_held.tobytes()))) > 1:
            raise ValueError(
                "with Reactions, a Dirichlet wall must hold all species or none. Give the others "
                "a Robin wall with a fast rate instead."
            )
        fields = namespace(u0).moveaxis(u0.reshape(-1, *domain.shape), 0, -1)
        sizes, is_free = cell_sizes(domain), domain.is_free_for_any[..., None]
        amounts = fields * sizes * is_free
        if surely(amounts.max() > MOST_COUNT):
            raise ValueError(
                f"u0 puts {amounts.max():.3g} individuals into one cell, and the limit is "
                f"{MOST_COUNT:,}. It is the amount for each unit of size, and no head count."
            )
        return cls(sizes, is_free, fields[..., :1] * ~is_free, known(_parted(amounts)))

    def without_start(self) -> "Census":
        return dataclasses.replace(self, start=None)

    def amounts(self, counts: Counts) -> Fields:
        """For each unit of size. One individual gives exactly the 1 / size of a formula."""
        return counts.astype(self.sizes.dtype) * (1 / self.sizes)

    @numpy_rules()
    def field(self, counts: Counts) -> Fields:
        return jnp.where(self.is_free, counts.astype(self.sizes.dtype) / self.sizes, self.held)

    @numpy_rules()
    def first(self, keys: Keys, paths: Int[Array, " paths"], u0: Fields) -> Counts:
        if self.start is None:
            return self.rounded(keys, u0)
        whole, fraction = (jnp.take(x, paths, axis=-1, mode="clip") for x in self.start)
        return _rounded(keys, whole, fraction)

    def rounded(self, keys: Keys, u: Fields) -> Counts:
        """At random, without bias. It is negative where it does not fit."""
        return _rounded(keys, *_parted(jnp.where(self.is_free, u * self.sizes, 0)))


def _parted(amounts: Numeric) -> tuple[Numeric, Numeric]:
    """An amount that misses a whole number only by rounding is that number."""
    xp = namespace(amounts)
    nearest, slack = xp.round(amounts), 4 * np.finfo(amounts.dtype).eps * amounts
    whole = xp.where(abs(amounts - nearest) <= slack, nearest, xp.floor(amounts))
    fraction = xp.where(abs(amounts - nearest) <= slack, 0, amounts - whole)
    return xp.where(whole < 2.0**31, whole, -1).astype(np.int32), fraction


def _rounded(keys: Keys, whole: Counts, fraction: Fields) -> Counts:
    draws = bits.uniform(*Stream.over(keys, fraction).block(0), fraction.dtype)
    return whole + (draws <= fraction).astype(jnp.int32)
