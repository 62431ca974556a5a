"""Any other g that vanishes at least linearly: the paper's rejection sampler, without drift."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._analysis.scalar_sde import ScalarSDE
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, detached, known, refuse_gradient
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._models.logit import shift
from .._random.tally import BAD_SETUP, Tally, fault
from .._sampler.interpolated import InterpolatedSDE
from .._sampler.lamperti import tabulate
from .._sampler.lanes import NO_GRADIENT, Draw, Workers, draw
from .._sampler.unit_sde import MAX_SUBSTEPS
from .law import NoiseLaw
from .node_sde import NodeSDE


def driftless_sde(facts: ScalarSDE) -> InterpolatedSDE:
    tables = tabulate(facts, has_drift=False)
    with np.errstate(all="ignore"):
        return InterpolatedSDE(tables, np.ones(1), np.ones(()), facts.bounds)


class Tabulated(NoiseLaw):
    """Any other noise, drawn by rejection from tables of g's Lamperti transform."""

    sde: InterpolatedSDE
    diffusion: Pointwise | None  # if a gradient may read it
    workers: Workers = eqx.field(static=True)
    fits_rejection: ClassVar[bool] = True

    @classmethod
    def build(cls, node: NodeSDE, share: float) -> Self:
        facts, (step, cell) = node.sde, node.nominal
        sde = driftless_sde(facts)
        duration, values = share * node.step, node.amplitude.values
        if known((sde, duration, values)) and not isinstance(values, Timed):
            work = sde.over(values**2 * duration).substep.count.max()
            if work > MAX_SUBSTEPS:
                raise ValueError(
                    f"a step of {duration:g} needs {work:.3g} exact substeps of the noise, and the "
                    f"limit is {MAX_SUBSTEPS:,}. Shorten the step."
                )
        return cls(
            node.amplitude,
            duration**0.5,
            facts.bounds,
            sde,
            node.sde.diffusion if node.mode.is_open else None,
            Workers.expecting(4 * step / cell, node.mode.platform),
        )

    def times(self, factor: Numeric) -> Self:
        return super().times(abs(factor))

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self.roots, self.diffusion), NO_GRADIENT)
        return self.draw(keys, u)[:2]

    def draw(self, keys: Keys, u: Fields, *, probing: bool = False) -> tuple[Fields, Tally, Draw]:
        sde = self.sde.over(detached(self.roots).ravel() ** 2)
        is_valid = (sde.substep.count <= MAX_SUBSTEPS).all() & jnp.isfinite(sde.stiffness)
        count = jnp.where(is_valid, sde.substep.count, 0).astype(jnp.int32)
        sde = eqx.tree_at(lambda sde: sde.substep.count, sde, count)
        lanes = u.reshape(-1, len(keys))
        # A lane that the flow has lost stays NaN, but must not stall the rounds.
        start = sde.locate(lanes)
        start = jnp.where(jnp.isfinite(start), start, 0)
        levels, effort = self.amplitude.levels, self.workers.effort(u.size)
        levels = levels.ravel() if levels.shape[-1] == 1 else levels.reshape(lanes.shape)
        result = draw(sde, levels, start, keys, effort, probing=probing)
        new = shift(
            lanes,
            sde.logit_change(start, result.increment),
            self.bounds,
            sde.transform.span,
            self.rounding,
        )
        trials = (
            self.amplitude.spread(count).sum(range(u.ndim - 1)).astype(jnp.uint32)
            + result.rejections
        )
        faults = result.faults | fault(BAD_SETUP, ~is_valid)
        return new.reshape(u.shape), Tally(trials, result.rejections, faults), result
