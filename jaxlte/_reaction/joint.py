"""The noise laws that can be drawn exactly together with an affine drift."""

import jax.numpy as jnp
import numpy as np

from .._analysis.scalar_sde import ScalarSDE
from .._core.bounds import anchor
from .._core.hints import stored
from .._core.shapes import Fields, Keys
from .._core.tracing import (
    Numeric,
    known,
    refuse_gradient,
    working_dtype,
)
from .._models.logit import Shares, shift
from .._noise import wright_fisher
from .._noise.additive import Additive
from .._noise.law import NoiseLaw
from .._noise.linear import Linear
from .._noise.square_root import NO_ROOT_GRADIENT, SquareRoot, feller, with_mass
from .._noise.wright_fisher import FAINTEST, WrightFisher
from .._random import lineages
from .._random.gamma import draw_gamma
from .._random.streams import Stream
from .._random.tally import Tally
from .reaction import Reaction
from .scalar_flow import AffineFlow, growth

# Those whose drift may differ from node to node.
TAKE_VARYING_DRIFT = (Additive, SquareRoot)


def with_affine_drift(noise: NoiseLaw, flow: AffineFlow, sde: ScalarSDE) -> Reaction | str:
    """The exact law with the drift of `flow`, or the reason why there is none."""
    match noise:
        case Additive():
            return OrnsteinUhlenbeck(noise, flow)
        case Linear():
            if sde.ends[0].push == 0:
                return Geometric(noise, flow)
            return "linear noise has an exact law only with a drift that is proportional to it"
        case SquareRoot():
            return CoxIngersollRoss(noise, flow)
        case WrightFisher():
            return _with_mutation(noise, flow, sde)
    return "its noise law has no exact form with this drift"


class OrnsteinUhlenbeck(Reaction):
    """Additive noise with an affine drift: one normal."""

    noise: Additive
    flow: AffineFlow

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        kick, tally = self.noise(keys, jnp.zeros_like(u))
        kick *= jnp.sqrt(growth(2 * self.flow.slope(u) * self.flow.duration))
        new = self.noise.rounding.add(self.flow.solved(u), kick)
        return new, tally.noting_blow_up(new)


class Geometric(Reaction):
    """Linear noise with a drift that is proportional to it: one log-normal factor."""

    noise: Linear
    flow: AffineFlow

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        bounds = self.noise.bounds
        origin, inward = anchor(bounds)
        rate = jnp.where(self.flow.is_free, self.flow.slope(u) * self.flow.duration, 0)
        change = inward * (rate + self.noise.log_factor(keys, u))
        new = shift(u, change, bounds, rounding=self.noise.rounding)
        # Traced parameters could break the proportion unseen.
        is_proportional = jnp.abs(self.flow.at(origin, u)) <= self.flow.residue(u, 0)
        new = jnp.where(is_proportional, new, jnp.nan)
        return new, Tally.zero(keys.shape).noting_blow_up(new)


class CoxIngersollRoss(Reaction):
    """What descends from the present mass, plus an independent gamma that has immigrated."""

    noise: SquareRoot
    flow: AffineFlow

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self), NO_ROOT_GRADIENT.format("square-root"))
        (origin, inward), flow = anchor(self.noise.bounds), self.flow
        stream, tau = Stream.over(keys, u), self.noise.root**2
        exponent = flow.slope(u) * flow.duration
        spread = tau * growth(exponent)
        mass = inward * (u - origin)
        change, descended = feller(stream, mass * jnp.exp(exponent), spread)
        inflow = inward * flow.at(origin, u) * flow.duration
        shape = jnp.broadcast_to(jnp.where(tau > 0, 2 * inflow / tau, 0), u.shape)
        gamma, tally = draw_gamma(stream, shape)
        arrived = spread / 2 * gamma.value
        change += mass * stored(jnp.expm1(exponent)) + arrived
        new = with_mass(self.noise, u, change, descended + arrived)
        # The flow also stands for no noise, and is NaN if traced parameters point outward.
        mean = flow.solved(u)
        new = jnp.where((tau > 0) & jnp.isfinite(shape) & ~jnp.isnan(mean), new, mean)
        return new, tally.noting_blow_up(new)


class WithMutation(Reaction):
    """Beta(θ₁ + L, θ₂ + M - L), as the lineages' gamma mass joined by two of mutants."""

    noise: WrightFisher
    flow: AffineFlow
    series: Numeric
    thetas: Numeric  # for each bound and level

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self), NO_ROOT_GRADIENT.format("Wright-Fisher"))
        stream, amplitude = Stream.over(keys, u), self.noise.amplitude
        start, (lower, upper) = Shares.of(u, self.noise.bounds), self.noise.bounds
        count = wright_fisher.count_lineages(
            stream, amplitude, self.series, jnp.where(self.thetas.any(), 0.0, 1.0)
        )
        is_low, x = start.below <= 0.5, jnp.minimum(*start)
        change, share, is_lost, is_fixed = wright_fisher.resample(stream, x, count)
        change = jnp.where(is_lost, -x, jnp.where(is_fixed, 1 - x, change))
        share = jnp.where(is_lost, 0, jnp.where(is_fixed, 1, share))
        up, down = (jnp.broadcast_to(amplitude.spread(row), u.shape) for row in self.thetas)
        shapes = jnp.stack([count, jnp.where(is_low, up, down), jnp.where(is_low, down, up)])
        gamma, tally = draw_gamma(Stream.over(keys, shapes), shapes)
        old, rare, common = gamma.size * jnp.exp(gamma.shrink.min(axis=0)[None] - gamma.shrink)
        change = (old * change + rare * (1 - x) - common * x) / (old + rare + common)
        rare, common = rare + old * share, common + old * (1 - share)
        near, far = jnp.where(is_low, lower, upper), jnp.where(is_low, upper, lower)
        new = wright_fisher.placed(near, far, rare / (rare + common), common / (rare + common))
        moved = self.noise.rounding.add(u, (far - near) * change)
        new = jnp.where(wright_fisher.is_short(change, x), moved, new)
        return jnp.where(self.noise.root**2 > FAINTEST, new, self.flow.solved(u)), tally


def _with_mutation(noise: WrightFisher, flow: AffineFlow, sde: ScalarSDE) -> Reaction | str:
    roots = noise.amplitude.values * noise.scale
    if known(roots) is None or not noise.amplitude.is_plain or not sde.is_known:
        return "the law with mutation is tabulated, so its numbers cannot vary or be traced"
    lower, upper = noise.bounds
    pushes = np.array([end.push for end in sde.ends])
    taus = np.maximum(roots**2, FAINTEST)
    thetas = 2 * pushes[:, None] / (upper - lower) * flow.duration / taus
    pairs = zip(taus.tolist(), thetas.sum(axis=0).tolist(), strict=True)
    series = [lineages.series(*pair, 8 * working_dtype().itemsize) for pair in pairs]
    return WithMutation(noise, flow, np.transpose(series), thetas)
