"""Differentiable stand-ins for a recorded exact draw.

Each returns the same new field and a log-weight, such that the derivative of E[F] is the mean
of dF + F d(log-weight). Only derivatives of the log-weight have meaning. docs/method.md
derives both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from .._core.tracing import tangent
from .._models.logit import Shares, shift
from .._noise.tangents.mixture import Move, quantile_slope
from .._reaction.exact import ExactReaction, Lanes

LogWeight = Float[Array, "paths"]


class Record(NamedTuple):
    """An accepted path, in the law's Lamperti coordinate: its end and one point on it."""

    increment: Lanes
    probe_time: Lanes
    probe_increment: Lanes


def record(reaction: ExactReaction, keys: Key[Array, "paths"], u: Lanes) -> tuple[Lanes, Record]:
    """The step that `reaction` takes, with what its derivative needs."""
    change, draw = reaction.draw(keys, u, probing=True)
    assert draw.probe is not None
    new = shift(u, change, reaction.bounds, rounding=reaction.rounding)
    return new, Record(draw.increment, *draw.probe)


def transported(reaction: ExactReaction, recorded: Record, u: Lanes) -> tuple[Lanes, LogWeight]:
    """For the quadratic family: move the draw with the quantiles of a two-normal mixture.

    The mixture is the step's law up to O(dt), so the log-weight that corrects it is small.
    """
    assert reaction.form is not None
    is_free = reaction.is_free
    variance = (reaction.form.scale * reaction.noise[reaction.levels, None]) ** 2
    tau = variance * reaction.duration
    constants = reaction.form.slope / variance, reaction.form.constant / variance, tau
    d_kappa, d_c, d_tau = map(tangent, constants)
    kappa, c, tau = lax.stop_gradient(constants)
    half_width = (reaction.bounds[1] - reaction.bounds[0]) / 2
    d_x, u = tangent(u) / half_width, lax.stop_gradient(u)

    r, time, middle = recorded
    start = Shares.of(u, reaction.bounds)
    x, root, d_log_root = start.centred, jnp.sqrt(tau), d_tau / (2 * tau)
    m, d_m = c + kappa * x, d_c + d_kappa * x + kappa * d_x
    d_centre = d_m * tau + m * d_tau
    end, probe, tilt = Move.of(start, r), Move.of(start, middle), Move.of(start, m * tau)

    # The mixture gives its upper normal the weight (1 + tilt.x) / 2.
    d_weight = (tilt.by_start * d_x + tilt.by_increment * d_centre) / 2
    d_r = d_centre + end.x * d_tau + (r - (m + end.x) * tau) * d_log_root
    d_r += quantile_slope((r - m * tau) / root, root, tilt.x) * d_weight

    d_middle = time * d_r + (middle - time * r) * d_log_root
    d_probe = probe.by_start * d_x + probe.by_increment * d_middle
    # The log of the step's path density over the mixture's, term by term.
    kappa_, c_, x_, probe_ = kappa + d_kappa, c + d_c, x + d_x, probe.x + d_probe
    rate = kappa_ * (x_ * (2 * c_ + kappa_ * x_) - 1)
    rate -= (1 + kappa_) * probe_ * (kappa_ * probe_ + 2 * c_)
    log_weight = (
        d_kappa * _log_cosh_excess(x, r, end)
        + kappa * ((end.x - x) * d_r + (end.log_cosh_by_start - r) * d_x)
        + tilt.x * d_centre
        + tilt.log_cosh_by_start * d_x
        + (tau + d_tau) * rate / 2
    )
    d_new = jnp.where(is_free, end.by_start * d_x + end.by_increment * d_r, d_x)
    new = shift(u, 2 * r, reaction.bounds) + half_width * d_new
    return new, jnp.where(is_free, log_weight, 0).sum(axis=0)


def _log_cosh_excess(x: Lanes, r: Lanes, end: Move) -> Lanes:
    """log(cosh r + x sinh r) - x r."""
    sign = jnp.where(r > 0, 1.0, -1.0)
    # cosh r + x sinh r = exp(|r|) / (1 + (1 - sign x) |log_cosh_by_start|)
    return (sign - x) * r - jnp.log1p((1 - sign * x) * abs(end.log_cosh_by_start))


def reweighted(
    reaction: ExactReaction,
    recorded: Record,
    u: Lanes,
) -> tuple[Lanes, LogWeight]:
    """For parameters of the drift alone: hold the path still, and take Girsanov's score."""
    assert reaction.coefficients is not None
    drift, diffusion = reaction.coefficients
    sde, u = lax.stop_gradient((reaction.sde, u))
    lower, upper = reaction.bounds
    start = sde.locate(u)

    def moved(increment: Lanes) -> Lanes:
        return shift(u, sde.logit_change(start, increment), reaction.bounds)

    def profile(increment: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """f / g, its derivative by y, and g', taken where rounding leaves them meaningful."""
        margin = (upper - lower) * jnp.finfo(u.dtype).eps ** 0.5
        at = jnp.clip(moved(increment), lower + margin, upper - margin)
        f, df = jax.jvp(drift, (at,), (jnp.ones_like(at),))
        g, dg = lax.stop_gradient(jax.jvp(diffusion, (at,), (jnp.ones_like(at),)))
        ratio = f * jnp.where(g > 0, 1 / g, 0)
        return ratio, df - ratio * dg, dg

    r, time, middle = recorded
    is_free = reaction.is_free
    variance = reaction.noise[reaction.levels, None] ** 2
    # The potential's change is r times the mean of α on the line, here at one uniform point.
    on_line = profile(time * r)[0]
    ratio, ratio_dy, slope = profile(middle)
    phi = ((ratio / variance - slope / 2) ** 2 + ratio_dy / variance) / 2
    log_weight = r / sde.unit * on_line / variance - variance * reaction.duration * phi
    return moved(r), jnp.where(is_free, log_weight, 0).sum(axis=0)
