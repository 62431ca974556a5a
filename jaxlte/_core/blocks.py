"""The species of a field, held in the blocks that compile best.

A few species are kept apart, so that a formula in them fuses into one loop. Many stay in one array,
so that the program does not grow with their number. Each block has a first axis of species.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .hints import apart
from .tracing import Numeric

Blocks = list[Array]


class Packing(NamedTuple):
    """How a field is held in blocks."""

    has_species_axis: bool  # else the field is one species
    is_apart: bool  # each species is a block of its own

    def blocks(self, u: Numeric) -> Blocks:
        return split(u if self.has_species_axis else u[None], self.is_apart)

    def field(self, blocks: Blocks) -> Array:
        return joined(blocks) if self.has_species_axis else blocks[0][0]


def split(values: Numeric, is_apart: bool) -> Blocks:
    return [values[k : k + 1] for k in range(len(values))] if is_apart else [values]


def split_like(values: Numeric, like: Blocks) -> Blocks:
    """Values for each species, or for each species and node, which then broadcast over `like`."""
    padding = [1] * (like[0].ndim - values.ndim)
    return split(values.reshape(*values.shape, *padding), len(like) > 1)


def joined(blocks: Sequence[Array]) -> Array:
    """A plain copy. Fused with what makes the blocks, it would be branches."""
    if len(blocks) == 1:
        return blocks[0]
    return apart(jnp.concatenate([apart(block) for block in blocks]))


def taken(blocks: Blocks, rows: Sequence[int]) -> Array:
    if len(blocks) > 1:
        return joined([blocks[k] for k in rows])
    is_run = list(rows) == list(range(rows[0], rows[-1] + 1))
    return blocks[0][rows[0] : rows[-1] + 1] if is_run else blocks[0][np.array(rows, np.int32)]


def put(blocks: Blocks, rows: Sequence[int], values: Array) -> Blocks:
    if len(blocks) > 1:
        new = dict(zip(rows, split(values, True), strict=True))
        return [new.get(k, block) for k, block in enumerate(blocks)]
    whole = jnp.broadcast_to(
        blocks[0], (len(blocks[0]), *jnp.broadcast_shapes(blocks[0].shape[1:], values.shape[1:]))
    )
    values = jnp.broadcast_to(values, (len(rows), *whole.shape[1:]))
    if list(rows) != list(range(rows[0], rows[-1] + 1)):
        return [whole.at[np.array(rows, np.int32)].set(values)]
    return [values if len(rows) == len(whole) else whole.at[rows[0] : rows[-1] + 1].set(values)]


def each(function: Callable[..., Any], *blocks: Sequence[Any]) -> Blocks:
    return [function(*together) for together in zip(*blocks, strict=True)]


def largest(blocks: Blocks) -> Array:
    """Over the species, in each lane."""
    # XLA does not vectorise a reduction over the first axis, so a long one is folded in eighths.
    while len(blocks[0]) > 1:
        whole = apart(blocks[0])
        size = -(-len(whole) // 8)
        starts = sorted({min(k, len(whole) - size) for k in range(0, len(whole), size)})
        blocks = [functools.reduce(jnp.maximum, (whole[k : k + size] for k in starts))]
    return functools.reduce(jnp.maximum, blocks)


def lane_by_lane(function: Callable[..., Any], arrays: Sequence[Array]) -> Any:
    """Apply a function of first axes in each lane. The other axes broadcast."""
    if arrays[0].ndim == 1:
        return function(*arrays)
    sizes = [x.shape[1] for x in arrays]
    axes = [1 if size == max(sizes) else None for size in sizes]
    given = [x if axis else x[:, 0] for x, axis in zip(arrays, axes, strict=True)]
    return jax.vmap(lambda *lane: lane_by_lane(function, lane), axes, 1)(*given)
