"""Finding the few marked lanes of a large array without a full prefix sum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from .tracing import varying_like


class Marked(NamedTuple):
    """A mask packed into words: bit j of word i, in flat order, stands for lane `j * size + i`.

    The words are dealt into groups, and each group counts its own marked lanes.
    """

    words: UInt32[Array, "words groups"]
    running_count: Int[Array, "words groups"]

    @classmethod
    def of(cls, mask: Bool[Array, "*shape"], groups: int = 1) -> "Marked":
        # Padding would stop this from being vectorised, and batches come in sixteens.
        depth = 32 if mask.size % 32 == 0 or groups > 1 else 16
        rows = jnp.pad(mask.ravel(), (0, -mask.size % (depth * groups))).reshape(depth, -1)
        bits = np.uint32(1) << np.arange(depth, dtype=np.uint32)[:, None]
        words = jnp.where(rows, bits, np.uint32(0)).sum(axis=0, dtype=jnp.uint32)
        words = words.reshape(-1, groups)
        return cls(words, jnp.cumsum(_count_bits(words), axis=0, dtype=jnp.int32))

    @property
    def totals(self) -> Int[Array, "groups"]:
        return self.running_count[-1]

    def lanes(self, ranks: Int[Array, "ranks"], search: str = "scan") -> UInt32[Array, "buffer"]:
        """Group by group, the flat index of each rank's lane. Past the last it is out of range."""
        # JAX 0.7 cannot compare ranks that all devices share with counts that differ by device.
        ranks = varying_like(ranks, self)
        groups = jnp.arange(len(self.totals), dtype=jnp.uint32)

        def in_group(words: Array, running_count: Array, group: Array) -> Array:
            word = jnp.searchsorted(running_count, ranks, "right", method=search).astype(jnp.uint32)
            bits = words.at[word].get(mode="clip")
            from_top = running_count.at[word].get(mode="clip") - ranks
            bit = jnp.zeros_like(bits)
            for step in np.array([16, 8, 4, 2, 1], np.uint32):
                bit = jnp.where(_count_bits(bits >> (bit + step)) >= from_top, bit + step, bit)
            lane = bit * self.words.size + word * len(groups) + group
            return jnp.where(ranks < running_count[-1], lane, 32 * self.words.size)

        return jax.vmap(in_group, (1, 1, 0))(*self, groups).ravel()


def _count_bits(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.population_count(words).astype(jnp.int32)
