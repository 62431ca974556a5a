"""The paper's exact reaction, drift included, by rejection."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.bounds import Bounds
from .._core.hints import stored
from .._core.rounding import NEAREST, Rounding
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, detached, namespace, refuse_gradient, surely, varying_like
from .._expression.pointwise import Pointwise
from .._expression.timed import now
from .._models.equation import QuadraticForm
from .._models.logit import Shares, shift
from .._noise.node_sde import NodeSDE
from .._random.tally import BAD_SETUP, Tally, fault
from .._sampler.closed_form import ClosedFormSDE
from .._sampler.interpolated import InterpolatedSDE
from .._sampler.lamperti import tabulate
from .._sampler.lanes import NO_GRADIENT, Draw, Workers, draw
from .._sampler.unit_sde import FIXED, MAX_SUBSTEPS, UnitNoiseSDE
from .logit_flow import flow, flow_steps
from .reaction import Reaction

Lanes = Float[Array, "nodes paths"]


class ExactReaction(Reaction):
    """Drift and noise drawn together by the paper's sampler, or the drift's flow without noise."""

    sde: UnitNoiseSDE
    # Unlike `sde`, these four carry derivatives.
    form: QuadraticForm | None
    noise: Numeric  # of each level
    witnesses: tuple[Numeric, Numeric]
    coefficients: tuple[Pointwise, Pointwise] | None  # f and g, if a gradient may read them
    levels: Numeric  # each node's noise level in `sde`, or `FIXED`
    duration: Numeric
    flow_steps: Numeric
    is_noisy: Numeric
    accepted: Numeric  # trials that each path accepts in a step
    faults: Numeric  # of traced arguments, which could not be refused
    bounds: Bounds = eqx.field(static=True)
    workers: Workers = eqx.field(static=True)
    is_surely_noisy: bool = eqx.field(static=True)
    rounding: Rounding = NEAREST

    @property
    def is_free(self) -> Bool[Array, "nodes 1"]:
        return (self.levels != FIXED)[:, None]

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        # The tables hide their inputs from autodiff, so the refusal is asked of f and g themselves.
        refuse_gradient((u, self.noise, self.witnesses), NO_GRADIENT)

        def sample(u: Lanes) -> tuple[Lanes, Array, Array]:
            change, result = self.draw(keys, u)
            return change, result.rejections, result.faults

        def solve(u: Lanes) -> tuple[Lanes, Array, Array]:
            logit = Shares.of(u, self.bounds).logit
            h = self.duration / jnp.maximum(self.flow_steps, 1).astype(u.dtype)
            change = flow(self.sde, logit, jnp.where(self.is_free, h, 0), self.flow_steps)
            return varying_like((change, *Tally.zero(keys.shape)[1:]), u, keys, self)

        lanes = u.reshape(-1, len(keys))
        change, rejections, faults = (
            sample(lanes) if self.is_surely_noisy else lax.cond(self.is_noisy, sample, solve, lanes)
        )
        tally = Tally(self.accepted + rejections, rejections, faults | self.faults)
        new = shift(lanes, change, self.bounds, rounding=self.rounding)
        return stored(new).reshape(u.shape), tally

    def draw(self, keys: Keys, u: Lanes, *, probing: bool = False) -> tuple[Lanes, Draw]:
        """The change of the logit, and the draw behind it."""
        start, effort = self.sde.locate(u), self.workers.effort(u.size)
        result = draw(self.sde, self.levels, start, keys, effort, probing=probing)
        return self.sde.logit_change(start, result.increment), result


def build_exact(node: NodeSDE, share: float) -> ExactReaction:
    facts, levels = node.sde, node.amplitude.levels.ravel()
    form = facts.form
    noises, t = detached((node.amplitude.values, share * node.step))
    is_noisy = (noises**2 * t != 0).all()
    noises = namespace(noises, t).where(is_noisy, noises, 1)
    with np.errstate(all="ignore"):
        if form is None:
            sde: UnitNoiseSDE = InterpolatedSDE(
                tabulate(facts, has_drift=True), noises, t, facts.bounds
            )
        else:
            sde = ClosedFormSDE(detached(form), noises, t, facts.bounds)
    xp = namespace(sde, t, levels)
    steps = flow_steps(sde, t)
    work = xp.where(is_noisy, sde.substep.count.max(), steps)
    is_valid = (work <= MAX_SUBSTEPS) & (t >= 0) & xp.isfinite(sde.stiffness)
    if surely(~is_valid):
        raise ValueError(
            _too_much_work(float(now(node.noise).max()), float(t), float(work), bool(is_noisy))
        )

    substep = jax.tree.map(lambda x: xp.where(is_noisy & is_valid, x, 0), sde.substep)
    substep = substep._replace(count=substep.count.astype(np.int32))
    step, cell = node.nominal
    return ExactReaction(
        sde=eqx.tree_at(lambda sde: sde.substep, sde, substep),
        form=form,
        noise=node.amplitude.values,
        witnesses=facts.witnesses,
        coefficients=(node.drift(), node.sde.diffusion) if node.mode.is_open else None,
        levels=levels,
        duration=t,
        flow_steps=xp.where(~is_noisy & is_valid, steps, 0).astype(np.int32),
        is_noisy=is_noisy,
        accepted=xp.where(levels != FIXED, xp.asarray(substep.count)[levels], 0)
        .sum()
        .astype(np.uint32),
        faults=fault(BAD_SETUP, ~is_valid),
        bounds=facts.bounds,
        workers=Workers.expecting(
            1.2 * step + 2.0**-15 if form else 4 * step / cell, node.mode.platform
        ),
        is_surely_noisy=surely(is_noisy),
    )


def _too_much_work(noise: float, t: float, work: float, is_noisy: bool) -> str:
    remedy = "Use split steps (reaction='split', or dt in sample_sde), shorten the step"
    if is_noisy:
        remedy += ", raise a very small noise (the count grows like 1/noise²), or set noise=0"
    return (
        f"a step of {t:g} at noise = {noise:g} needs {work:.3g} exact substeps, and "
        f"the limit is {MAX_SUBSTEPS:,}. {remedy}."
    )
