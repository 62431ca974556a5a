"""Samplers that are slightly wrong, to take the place of `exact.ClosedFormSDE`."""

import jax.numpy as jnp

from jaxlte._sampler.closed_form import ClosedFormSDE


class PaperWeights(ClosedFormSDE):
    def propose(self, substep, point):
        return super().propose(substep, point)._replace(up=point.below)


class NoThinning(ClosedFormSDE):
    def hazard(self, substep, point, on_bridge):
        return jnp.where(on_bridge, 0, super().hazard(substep, point, on_bridge))
