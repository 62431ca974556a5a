"""Derivatives of the split reaction when its noise is drawn by rejection.

The increment r of the Lamperti coordinate moves as a normal whose mean and variance match the
step's. The log-weight that corrects this is O(τ^1.5). docs/gradients.md derives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import bits
from .._core.tracing import tangent
from .._equation.bounds import extent, finite_ends
from .._reaction.interval import shift
from .._reaction.laws.tabulated import Tabulated
from .._reaction.reaction import Fields, Keys
from .._reaction.split import SplitReaction
from .._reaction.streams import LINE_PROBE, Stream
from .sensitivity import LogWeight


class Record(NamedTuple):
    increment: Fields
    probe_time: Fields
    probe_increment: Fields
    line_probe: Fields  # an independent uniform


def record(reaction: SplitReaction, keys: Keys, u: Fields) -> tuple[Fields, Record]:
    assert isinstance(reaction.noise, Tabulated)
    new, _, draw = reaction.noise.draw(keys, reaction.half_flow(u), probing=True)
    assert draw.probe is not None
    high, low = Stream.over(keys, u).block(LINE_PROBE)
    parts = draw.increment, *draw.probe, bits.uniform(high, low, u.dtype)
    return reaction.half_flow(new), Record(*(x.reshape(u.shape) for x in parts))


def transported(reaction: SplitReaction, recorded: Record, u: Fields) -> tuple[Fields, LogWeight]:
    assert isinstance(reaction.noise, Tabulated)
    u, log_weight = _noise_step(reaction.noise, recorded, reaction.half_flow(u))
    return reaction.half_flow(u), log_weight.sum(axis=tuple(range(u.ndim - 1)))


def _noise_step(noise: Tabulated, recorded: Record, u: Fields) -> tuple[Fields, Fields]:
    g, bounds, law = noise.diffusion, noise.bounds, lax.stop_gradient(noise.law)
    assert g is not None
    r, time, middle, uniform = recorded
    eps = float(jnp.finfo(u.dtype).eps)
    d_u, u = tangent(u), lax.stop_gradient(u)

    def inside(u: Fields, margin: float) -> Fields:
        """Ratios of g are taken where rounding leaves them meaningful."""
        for bound, inward in finite_ends(bounds):
            limit = bound + inward * margin * max(extent(bounds), abs(bound) * eps**0.25)
            u = jnp.where(inward * (u - limit) < 0, limit, u)
        return u

    start = inside(u, eps**0.5)
    located = law.locate(start)

    def at(increment: Fields) -> Fields:
        return inside(shift(start, law.logit_change(located, increment), bounds), 8 * eps)

    def size(u: Fields) -> Fields:
        return jnp.maximum(g(u), jnp.finfo(u.dtype).tiny ** 0.5)

    def moving(increment: Fields, d_increment: Fields) -> tuple[Fields, Fields]:
        """The point at this Lamperti distance, and its change: g's parameters bend the line."""
        shares = uniform / 2, (1 - uniform) / 2, (1 + uniform) / 2, 1 - uniform / 2
        bend = sum(tangent(jnp.log(size(at(share * increment)))) for share in shares) / 4
        point = at(increment)
        pace = d_increment + increment * bend + d_u / lax.stop_gradient(size(start))
        return point, lax.stop_gradient(size(point)) * pace

    def slopes(u: Fields) -> tuple[Array, Array]:
        """α = -g' / 2 and its derivative along the line."""

        def first(u: Fields) -> Fields:
            return jax.jvp(g, (u,), (jnp.ones_like(u),))[1]

        slope, curvature = jax.jvp(first, (u,), (jnp.ones_like(u),))
        return -slope / 2, -g(u) * curvature / 2

    root = noise.root
    is_noisy = root > 0
    safe_root = jnp.where(is_noisy, root, 1)
    tau, (alpha, alpha_dy) = root**2, slopes(start + d_u)
    stretch = jnp.tanh(alpha_dy * tau / 2)
    mean, d_log_spread = alpha * tau, tangent(stretch + jnp.log(safe_root))
    d_r = tangent(mean) + (r - lax.stop_gradient(mean)) * d_log_spread
    d_middle = time * d_r + (middle - time * r) * tangent(jnp.log(safe_root))
    (end, d_end), (probe, d_probe) = moving(r, d_r), moving(middle, d_middle)
    alpha, alpha_dy = slopes(probe + d_probe)
    log_weight = (
        stretch
        - ((r + d_r) / safe_root) ** 2 / 2
        - (jnp.log(size(end + d_end)) - jnp.log(size(start + d_u))) / 2
        - tau * (alpha**2 + alpha_dy) / 2
    )
    new = shift(u, law.logit_change(law.locate(u), r), bounds)
    return new + jnp.where(is_noisy, d_end, d_u), jnp.where(is_noisy, log_weight, 0)
