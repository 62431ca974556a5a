"""The exact pointwise step of a lattice of independent SDEs."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Key

from .._core.fastmath import stored
from .._core.staging import Staged
from .._core.tracing import (
    Numeric,
    detached,
    is_traced,
    namespace,
    numpy_rules,
    refuse_gradient,
    to_working,
    varying_like,
)
from .._equation.custom import CustomModel
from .._equation.models import Model, QuadraticForm, coefficient_witnesses
from .flow import flow, flow_steps
from .interval import Bounds, Shares, shift
from .lamperti import tabulate
from .law import FIXED, MAX_SUBSTEPS, Law
from .quadratic import QuadraticLaw
from .reaction import NO_GRADIENT, Reaction
from .rejection import Draw, Effort, draw
from .tabulated import TabulatedLaw
from .tally import BAD_SETUP, Tally, fault

Lanes = Float[Array, "nodes paths"]


class ExactReaction(Reaction):
    """Draws X(t) of dX = f dt + noise g dB at every node and path."""

    law: Law
    # Unlike `law`, these four carry derivatives.
    form: QuadraticForm | None
    noise: Numeric  # of each level
    witnesses: tuple[Numeric, Numeric]
    coefficients: tuple[Staged, Staged] | None  # f and g, if a gradient may read them
    levels: Numeric  # each node's noise level in `law`, or `FIXED`
    duration: Numeric
    flow_steps: Numeric
    is_noisy: Numeric
    accepted: Numeric  # trials that each path accepts in a step
    faults: Numeric  # of traced arguments, which could not be refused
    bounds: Bounds = eqx.field(static=True)
    # The expected share of undecided lanes, from sizes alone: a new noise must compile nothing.
    undecided_share: float = eqx.field(static=True)
    platform: str = eqx.field(static=True)

    @property
    def is_free(self) -> Bool[Array, "nodes 1"]:
        return (self.levels != FIXED)[:, None]

    def __call__(self, keys: Key[Array, "paths"], u: Lanes) -> tuple[Lanes, Tally]:
        # The tables hide their inputs from autodiff, so the refusal is asked of f and g themselves.
        refuse_gradient((u, self.noise, self.witnesses), NO_GRADIENT)

        def sample(u: Lanes) -> tuple[Lanes, Array, Array]:
            change, result = self.draw(keys, u)
            return change, result.rejections, result.faults

        def solve(u: Lanes) -> tuple[Lanes, Array, Array]:
            logit = Shares.of(u, self.bounds).logit
            h = self.duration / jnp.maximum(self.flow_steps, 1).astype(u.dtype)
            change = flow(self.law, logit, jnp.where(self.is_free, h, 0), self.flow_steps)
            return varying_like((change, *Tally.zero(keys.shape)[1:]), u, keys, self)

        change, rejections, faults = lax.cond(self.is_noisy, sample, solve, u)
        tally = Tally(self.accepted + rejections, rejections, faults | self.faults)
        return stored(shift(u, change, self.bounds)), tally

    def draw(
        self, keys: Key[Array, "paths"], u: Lanes, *, probing: bool = False
    ) -> tuple[Lanes, Draw]:
        """The change of the logit, and the draw behind it."""
        start = self.law.locate(Shares.of(u, self.bounds))
        result = draw(self.law, self.levels, start, keys, self._effort(u.size), probing=probing)
        return self.law.logit_change(start, result.increment), result

    def _effort(self, lanes: int) -> Effort:
        expected = max(lanes * self.undecided_share, 1)
        if self.platform == "cpu":
            buffer = int(np.clip(2 ** math.ceil(math.log2(1.5 * expected)), 32, 512))
            return Effort(buffer, 1, "scan")
        # An accelerator has lanes to spare, and pays for each test of a loop's condition.
        return Effort(max(2 ** math.ceil(math.log2(4 * expected)), 2**14), 2, "scan_unrolled")


@numpy_rules()
def build_reaction(
    model: Model,
    noises: Numeric,
    levels: np.ndarray,
    t: Numeric,
    *,
    nominal: tuple[float, float],
    platform: str,
    coefficients: tuple[Staged, Staged] | None = None,
) -> ExactReaction:
    """Node i has the noise `noises[levels[i]]`, unless its level is `FIXED`.

    `nominal` holds a typical step and cell size, known even when the true ones are traced.
    """
    form, noise = model._quadratic_form(), noises
    noises, t = detached((noises, t))
    is_noisy = (noises**2 * t != 0).all()
    noises = namespace(noises, t).where(is_noisy, noises, 1)
    with np.errstate(all="ignore"):
        if form is None:
            assert isinstance(model, CustomModel)
            law: Law = TabulatedLaw(tabulate(model), noises, t)
        else:
            law = QuadraticLaw(detached(form), noises, t)
    xp = namespace(law, t)
    steps = flow_steps(law, t)
    work = xp.where(is_noisy, law.substep.count.max(), steps)
    is_valid = (work <= MAX_SUBSTEPS) & (t >= 0) & xp.isfinite(law.stiffness)
    if not is_traced(is_valid) and not is_valid:
        raise ValueError(_too_much_work(model, float(t), float(work), bool(is_noisy)))

    substep = jax.tree.map(lambda x: xp.where(is_noisy & is_valid, x, 0), law.substep)
    substep = substep._replace(count=substep.count.astype(np.int32))
    step, cell = nominal
    share = 1.2 * step + 2.0**-15 if form else 4 * step / cell
    reaction = ExactReaction(
        law=eqx.tree_at(lambda law: law.substep, law, substep),
        form=form,
        noise=noise,
        witnesses=coefficient_witnesses(model),
        coefficients=coefficients,
        levels=levels,
        duration=t,
        flow_steps=xp.where(~is_noisy & is_valid, steps, 0).astype(np.int32),
        is_noisy=is_noisy,
        accepted=substep.count[levels[levels != FIXED]].sum().astype(np.uint32),
        faults=fault(BAD_SETUP, ~is_valid),
        bounds=model.bounds,
        undecided_share=2.0 ** math.ceil(math.log2(min(share, 1))),
        platform=platform,
    )
    return to_working(reaction)


def _too_much_work(model: Model, t: float, work: float, is_noisy: bool) -> str:
    remedy = "Shorten the step"
    if is_noisy:
        remedy += ", raise a very small noise (the count grows like 1/noise²), or set noise=0"
    return (
        f"a step of {t:g} at noise = {float(model.noise):g} needs {work:.3g} exact substeps, and "
        f"the limit is {MAX_SUBSTEPS:,}. {remedy}."
    )
