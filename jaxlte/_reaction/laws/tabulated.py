"""Any other g that vanishes at least linearly: the paper's rejection sampler, without drift."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._core.pointwise import Pointwise
from ..._core.timed import Timed
from ..._core.tracing import detached, is_traced, refuse_gradient
from ..._equation.custom import CustomModel
from ..._equation.models import Model
from ..interval import shift
from ..lamperti import tabulate
from ..law import MAX_SUBSTEPS
from ..reaction import NO_GRADIENT, Fields, Keys
from ..rejection import Draw, Workers, draw
from ..setting import Setting
from ..tabulated import TabulatedLaw
from ..tally import BAD_SETUP, Tally, fault
from .base import NoiseLaw


def driftless_law(model: Model) -> TabulatedLaw:
    assert isinstance(model, CustomModel)
    with np.errstate(all="ignore"):
        return TabulatedLaw(tabulate(model._driftless()), np.ones(1), np.ones(()), model.bounds)


class Tabulated(NoiseLaw):
    law: TabulatedLaw
    diffusion: Pointwise | None  # if a gradient may read it
    workers: Workers = eqx.field(static=True)
    fits_rejection: ClassVar[bool] = True

    @classmethod
    def build(cls, setting: Setting, share: float) -> Self:
        model, (step, cell) = setting.model, setting.nominal
        law = driftless_law(model)
        duration, values = share * setting.step, setting.amplitude.values
        if not (is_traced(law, duration, values) or isinstance(values, Timed)):
            work = law.over(values**2 * duration).substep.count.max()
            if work > MAX_SUBSTEPS:
                raise ValueError(
                    f"a step of {duration:g} needs {work:.3g} exact substeps of the noise, and the "
                    f"limit is {MAX_SUBSTEPS:,}. Shorten the step."
                )
        return cls(
            setting.amplitude,
            duration**0.5,
            model.bounds,
            law,
            setting.diffusion() if setting.is_open else None,
            Workers.expecting(4 * step / cell, setting.platform),
        )

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self.roots, self.diffusion), NO_GRADIENT)
        return self.draw(keys, u)[:2]

    def draw(self, keys: Keys, u: Fields, *, probing: bool = False) -> tuple[Fields, Tally, Draw]:
        law = self.law.over(detached(self.roots) ** 2)
        is_valid = (law.substep.count <= MAX_SUBSTEPS).all() & jnp.isfinite(law.stiffness)
        count = jnp.where(is_valid, law.substep.count, 0).astype(jnp.int32)
        law = eqx.tree_at(lambda law: law.substep.count, law, count)
        lanes = u.reshape(-1, len(keys))
        # A lane that the flow has lost stays NaN, but must not stall the rounds.
        start = law.locate(lanes)
        start = jnp.where(jnp.isfinite(start), start, 0)
        levels, effort = self.amplitude.levels.ravel(), self.workers.effort(u.size)
        result = draw(law, levels, start, keys, effort, probing=probing)
        new = shift(lanes, law.logit_change(start, result.increment), self.bounds)
        trials = self.amplitude.spread(count).sum().astype(jnp.uint32) + result.rejections
        faults = result.faults | fault(BAD_SETUP, ~is_valid)
        return new.reshape(u.shape), Tally(trials, result.rejections, faults), result
