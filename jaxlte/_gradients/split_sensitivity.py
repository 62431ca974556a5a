"""Derivatives of the split reaction when its noise is drawn by rejection.

The increment r of the Lamperti coordinate moves as a normal whose mean and variance match the
step's. The log-weight that corrects this is O(τ^1.5). docs/method.md derives it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import bits
from .._core.blocks import Blocks
from .._core.shapes import Fields, Keys
from .._core.tracing import tangent
from .._noise.directed import DirectedNoise
from .._noise.law import NoiseLaw
from .._noise.tabulated import Tabulated
from .._noise.tangents.lamperti_line import LampertiCurve
from .._random.streams import Stream
from .._reaction.split import SplitReaction
from .._sampler.trial_draws import LINE_PROBE
from .exact_sensitivity import LogWeight


class Record(NamedTuple):
    """What the backward pass needs to know of an accepted draw."""

    increment: Fields
    probe_time: Fields
    probe_increment: Fields
    line_probe: Fields  # an independent uniform


def record(reaction: SplitReaction, keys: Keys, u: Fields) -> tuple[Fields, Any]:
    return _drawing(reaction, keys, u, lambda _, law, keys, u: _recorded(law, keys, u))


def _recorded(law: Tabulated, keys: Keys, u: Fields) -> tuple[Fields, Record]:
    new, _, draw = law.draw(keys, u, probing=True)
    assert draw.probe is not None
    high, low = Stream.over(keys, u).block(LINE_PROBE)
    parts = draw.increment, *draw.probe, bits.uniform(high, low, u.dtype)
    return new, Record(*(x.reshape(u.shape) for x in parts))


def transported(
    reaction: SplitReaction, recorded: Any, keys: Keys, u: Fields
) -> tuple[Fields, LogWeight]:
    def repeated(at: tuple[int, int], law: Tabulated, _: Keys, u: Fields) -> tuple[Fields, Array]:
        u, log_weight = _noise_step(law, recorded[at[0]][at[1]], u)
        return u, log_weight.sum(axis=tuple(range(u.ndim - 1)))

    u, log_weights = _drawing(reaction, keys, u, repeated)
    return u, sum(jax.tree.leaves(log_weights), jnp.zeros(keys.shape, u.dtype))


def _drawing(
    reaction: SplitReaction, keys: Keys, u: Fields, draw: Callable[..., tuple[Fields, Any]]
) -> tuple[Fields, Any]:
    """The step with `draw` for each tabulated law, which is told the noise's number and its own."""

    def take(index: int, noise: DirectedNoise, keys: Keys, u: Blocks) -> tuple[Blocks, Any]:
        def drawn(number: int, law: NoiseLaw, keys: Keys, u: Fields) -> tuple[Fields, Any]:
            if isinstance(law, Tabulated):
                return draw((index, number), law, keys, u)
            return law(keys, u)[0], None

        return noise(keys, u, drawn)

    return reaction.around(u, lambda blocks: reaction.noises.taken(keys, blocks, take))


def _noise_step(noise: Tabulated, recorded: Record, u: Fields) -> tuple[Fields, Fields]:
    g, (r, time, middle, uniform) = noise.diffusion, recorded
    assert g is not None
    line = LampertiCurve(noise.sde, g, u)
    start, d_u, size = line.start, line.d_start, line.size
    # Random points along the line, so that the sum is unbiased.
    rule = (uniform / 2, (1 - uniform) / 2, (1 + uniform) / 2, 1 - uniform / 2), [0.25] * 4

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
    end, d_end = line.motion(r + d_r, *rule)
    probe, d_probe = line.motion(middle + d_middle, *rule)
    alpha, alpha_dy = slopes(probe + d_probe)
    log_weight = (
        stretch
        - ((r + d_r) / safe_root) ** 2 / 2
        - (jnp.log(size(end + d_end)) - jnp.log(size(start + d_u))) / 2
        - tau * (alpha**2 + alpha_dy) / 2
    )
    return line.end(r) + jnp.where(is_noisy, d_end, d_u), jnp.where(is_noisy, log_weight, 0)
