"""The control for small grids: each kick, weighted by what it does to the statistic's mean.

That mean, as a function of the field at an earlier stage, is expanded to second order about the
noiseless path. The expansion goes backwards in time, and includes the effect of the later noise.
Its coefficients are averaged over the spread of the field, which a forward pass estimates.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.shapes import Fields
from .._core.tracing import Numeric, working_dtype
from .._ensemble.collectors import Applying, KeepValues
from .._ensemble.loop import BatchJob, Index
from .._expression.staging import Staged
from .controlled import Controlled, entries
from .kicks import Kick, Slopes
from .noiseless import At, Noiseless, pulled, pushed

# Kicks get one fitted weight for each of the stretches that these shares of the time left divide.
_SHARES_LEFT = (0.35, 0.1, 0.02)
# A Hessian serves for as many stages as this share of those left until the next saved time.
_SERVES = 1 / 32


class Coefficients(NamedTuple):
    """The expansion at each stage. Its targets are the statistic's entries at each saved time."""

    path: Float[Array, "stages nodes 1"]
    gradients: Float[Array, "stages targets nodes"]
    hessians: Float[Array, "slots targets nodes nodes"]
    diagonals: Float[Array, "slots targets nodes"]

    @classmethod
    def zero(cls, stages: int, slots: int, targets: int, nodes: int) -> "Coefficients":
        shapes = (stages, nodes, 1), (stages, targets, nodes), (slots, targets, nodes, nodes)
        return cls(*(np.zeros(x, working_dtype()) for x in (*shapes, shapes[2][:-1])))  # type: ignore[arg-type]


class Expansion(Controlled):
    """Sums over the stages of p · d + d · H (v - path + d / 2), less the mean of the last term."""

    coefficients: Coefficients
    slots: Numeric  # of each stage's Hessian
    ends: Numeric  # the stage at which each target is read
    saves: Numeric  # the steps that are saved

    def start(self, is_real: Numeric) -> Numeric:
        shape = len(self.ends), len(_SHARES_LEFT) + 1, len(is_real)
        return np.zeros(shape, self.coefficients.path.dtype)

    def kicked(self, job: BatchJob, memory: Array, stage: At, kick: Kick) -> Array:
        number, expansion, slot = stage[0], self.coefficients, self.slots[stage[0]]
        before, change = (x.reshape(-1, x.shape[-1]) for x in kick[:2])
        departure, terms = before - expansion.path[number], jnp.zeros((1, 1, 1))
        if kick.excess is not None:
            # Pairs of different nodes have the mean 0 as they are.
            departure += change / 2
            squares = jnp.reshape(kick.excess - kick.change**2, change.shape) / 2
            terms = expansion.diagonals[slot][..., None] * squares[None]
        curved = jnp.matmul(expansion.hessians[slot], departure[None], precision="highest")
        terms += (expansion.gradients[number][..., None] + curved) * change[None]
        left = (self.ends - number).astype(float) / jnp.maximum(self.ends, 1).astype(float)
        stretch = sum((left < share).astype(jnp.int32) for share in _SHARES_LEFT)
        shares = jax.nn.one_hot(stretch, memory.shape[1], dtype=memory.dtype)
        return memory + shares[..., None] * terms.sum(axis=1, keepdims=True)

    def handed(self, job: BatchJob, memory: Array, u: Fields, step: Index) -> PyTree:
        by_save = memory.reshape(len(self.saves), -1, *memory.shape[1:])
        return u, by_save[(self.saves < step).sum().clip(max=len(self.saves) - 1)]

    @staticmethod
    def evaluated(function: Staged, handed: PyTree) -> PyTree:
        return Applying.evaluated(function, handed[0]), handed[1]


def slots_of(ends: np.ndarray) -> np.ndarray:
    """For each stage, from the stages at which the saved times are read."""
    stages = np.arange(ends[-1])
    leg = np.searchsorted(ends, stages, "right")
    left = (ends[leg] - stages) * _SERVES
    rank = np.floor(np.where(left <= 1, left, 1 + np.log(left)) / _SERVES + 1e-9)
    return np.cumsum((np.diff(rank, prepend=rank[0]) != 0) | (np.diff(leg, prepend=leg[0]) != 0))


def expand(
    job: BatchJob,
    noiseless: Noiseless,
    first: Fields,
    slots: np.ndarray,
    compile: Callable[..., Any],
) -> Coefficients:
    """Only the smallest of its three programs depends on the statistic."""
    assert isinstance(job.collector, Applying)
    function, job = job.collector.function, dataclasses.replace(job, collector=KeepValues(None))
    # Each Hessian is that of the middle one of the stages that share it.
    sizes, kept = np.bincount(slots), np.full_like(slots, slots[-1] + 1)
    kept[np.cumsum(sizes) - (sizes + 1) // 2] = np.arange(len(sizes))
    fields, *course = compile(_forwards)(job, noiseless, first, len(slots))
    at_saves = compile(_derivatives)(function, fields)
    return jax.device_get(compile(_backwards)(job, noiseless, *course, at_saves, kept, len(sizes)))


def _halves(job: BatchJob, noiseless: Noiseless, number: Index) -> list[Callable[[Fields], Fields]]:
    leaving = functools.partial(noiseless.leaving, job, (number, None))
    return [lambda u: noiseless.arriving(job, (number, None), u)[0], leaving]


def _on_both_sides(
    apply: Callable[[Fields], Fields], shape: tuple[int, ...], matrices: Array
) -> Array:
    """For symmetric ones, of shape (nodes, any, nodes)."""

    def on_one_side(_: int, matrices: Array) -> Array:
        return apply(matrices.reshape(*shape, -1)).reshape(matrices.shape).T

    return lax.fori_loop(0, 2, on_one_side, matrices)


def _pulled_back(
    apply: Callable[[Fields], Fields], shape: tuple[int, ...], gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    moved = apply(gradient.reshape(*shape, -1)).reshape(gradient.shape)
    return moved, _on_both_sides(apply, shape, hessian)


def _forwards(
    job: BatchJob, noiseless: Noiseless, first: Fields, stages: int
) -> tuple[Array, Array, Slopes]:
    """The fields at the saved times; and at each stage, what the noise meets and the slopes."""
    shape, size = first.shape[:-1], first.size

    def forward(carry: tuple[Fields, Array], number: Index) -> tuple[Any, Any]:
        (state, covariance), (arriving, leaving) = carry, _halves(job, noiseless, number)
        new, middle, node = noiseless.step(job, (number, None), state)
        covariance = _on_both_sides(functools.partial(pushed, arriving, state), shape, covariance)
        variance = jnp.maximum(jnp.diagonal(covariance[:, 0]), 0).reshape(middle.shape)
        slopes = node.slopes(middle, variance)
        slopes = Slopes(*(jnp.broadcast_to(x, middle.shape).ravel() for x in slopes))
        gains = _gains(slopes)
        covariance = gains * (gains * covariance + jnp.diag(slopes.variance)[:, None])
        covariance = _on_both_sides(functools.partial(pushed, leaving, middle), shape, covariance)
        return (new, covariance), (new, middle, slopes)

    start = first, jnp.zeros((size, 1, size), first.dtype)
    states, middles, slopes = lax.scan(forward, start, jnp.arange(stages, dtype=jnp.int32))[1]
    saved = states[jnp.maximum(job.legs.end - 1, 0)]
    return (
        jax.vmap(functools.partial(noiseless.field, job))(job.legs.last_step, saved),
        middles,
        slopes,
    )


def _backwards(
    job: BatchJob,
    noiseless: Noiseless,
    middles: Array,
    slopes: Slopes,
    by_field: tuple[Array, Array],
    kept: Numeric,
    slots: int,
) -> Coefficients:
    """`kept` has the slot for which each stage's Hessian stands, or `slots` for none."""
    shape, size = middles.shape[1:-1], middles[0].size

    def by_state(step: Index, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        apply = functools.partial(pulled, functools.partial(noiseless.field, job, step), middles[0])
        return _pulled_back(apply, shape, gradient, hessian)

    gradients, hessians = jax.vmap(by_state, out_axes=1)(job.legs.last_step, *by_field)
    at_saves = gradients.reshape(size, -1), hessians.reshape(size, -1, size)
    ends = jnp.repeat(job.legs.end, gradients.shape[2])

    def backward(carry: Any, stage: Any) -> tuple[Any, Array]:
        (gradient, hessian, hessians), (number, slot, middle, slopes) = carry, stage
        is_read, (arriving, leaving) = (ends == number + 1)[None], _halves(job, noiseless, number)
        gradient = jnp.where(is_read, at_saves[0], gradient)
        hessian = jnp.where(is_read[..., None], at_saves[1], hessian)

        def back(half: Any, gradient: Array, hessian: Array) -> tuple[Array, Array]:
            apply = functools.partial(pulled, half, middle)
            return _pulled_back(apply, shape, gradient, hessian)

        gradient, hessian = back(leaving, gradient, hessian)
        gain, gains, eye = slopes.gain[:, None], _gains(slopes), jnp.eye(size)[:, None]
        bend = slopes.bend[:, None] / 2
        hessian, gradient = gains * hessian + eye * (gradient * bend)[..., None], gain * gradient
        at_kick = gradient
        hessians = lax.dynamic_update_index_in_dim(hessians, hessian.swapaxes(0, 1), slot, 0)
        # The noise adds half of its variance times the Hessian's diagonal.
        half_diagonal = jnp.diagonal(hessian, axis1=0, axis2=2).T / 2
        gradient = gradient + half_diagonal * slopes.variance_slope[:, None]
        added = half_diagonal * slopes.variance_bend[:, None] + gradient * bend
        gradient, hessian = gain * gradient, gains * hessian + eye * added[..., None]
        return (*back(arriving, gradient, hessian), hessians), at_kick.T

    zeros = jax.tree.map(jnp.zeros_like, at_saves)
    hessians = jnp.zeros((slots + 1, len(ends), size, size), middles.dtype)
    stages = jnp.arange(len(kept), dtype=jnp.int32), kept, middles, slopes
    last: Any = *zeros, hessians
    (*_, hessians), gradients = lax.scan(backward, last, stages, reverse=True)
    found = middles.reshape(-1, size, 1), gradients, hessians, jnp.diagonal(hessians, 0, 2, 3)
    return Coefficients(*(jnp.nan_to_num(x, posinf=0, neginf=0) for x in found))


def _gains(slopes: Slopes) -> Array:
    return slopes.gain[:, None, None] * slopes.gain[None, None]


def _derivatives(function: Staged, fields: Array) -> tuple[Array, Array]:
    """At each time: the gradients (nodes, entries), and the Hessians (nodes, entries, nodes)."""

    def statistic(flat: Array) -> Array:
        return entries(Applying.evaluated(function, flat.reshape(fields.shape[1:])))[:, 0]

    flat = fields.reshape(len(fields), -1)
    found = (jax.vmap(rule(statistic))(flat).swapaxes(1, 2) for rule in (jax.jacrev, jax.hessian))
    gradients, hessians = (jnp.nan_to_num(x, posinf=0, neginf=0) for x in found)
    return gradients, hessians
