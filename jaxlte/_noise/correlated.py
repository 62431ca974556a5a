"""Noise that is correlated in space, for any Lipschitz g.

The nodes' noises commute, so moving each along du/ds = g(u) for the time noise ΔW is the exact
joint law of the Stratonovich step. For Itô's, the drift carries the correction.
"""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from .._core.bounds import Bounds, anchor
from .._core.hints import apart
from .._core.rounding import Rounding
from .._core.shapes import Fields, Keys
from .._expression.pointwise import Pointwise
from .._models.logit import Shares, shift
from .._models.noise_kinds import NoiseKind
from .._random.gaussian import GaussianField
from .._random.tally import Tally
from .._sampler.interpolated import InterpolatedSDE
from .law import NoiseLaw
from .node_sde import NodeSDE
from .tabulated import driftless_sde
from .tangents.lamperti_line import LampertiCurve
from .tangents.mixture import Move

_GAUSS = np.polynomial.legendre.leggauss(8)


class Correlated(NoiseLaw):
    """Correlated noise: every node moves along its g by its value of one Gaussian field."""

    field: GaussianField
    tables: tuple[InterpolatedSDE, Pointwise] | None  # with g, where its flow has no closed form
    noise_kind: NoiseKind = eqx.field(static=True)

    @classmethod
    def build(cls, node: NodeSDE, share: float) -> Self:
        sde, kind = node.sde, node.sde.noise_kind
        if kind is not NoiseKind.TABULATED:
            return cls(*cls._shared(node, share), node.field, None, kind)
        scale, tables = (
            (share * node.step) ** 0.5,
            (driftless_sde(sde), node.sde.diffusion),
        )
        return cls(node.amplitude, scale, sde.bounds, node.field, tables, kind)

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        return self._moved(u, apart(self.root * self.field(keys, u))), Tally.zero(keys.shape)

    def _moved(self, u: Fields, time: Fields) -> Fields:
        if self.noise_kind is NoiseKind.ADDITIVE:
            return self.rounding.add(u, time)
        if self.noise_kind is NoiseKind.LINEAR:
            return shift(u, anchor(self.bounds)[1] * time, self.bounds, rounding=self.rounding)
        if self.tables is None:
            return _quadratic_flow(u, time, self.rounding, self.bounds)
        line = LampertiCurve(*self.tables, u)
        shares, weights = ((1 + _GAUSS[0]) / 2).tolist(), (_GAUSS[1] / 2).tolist()
        return line.end(time, self.rounding) + line.motion(time, shares, weights)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _quadratic_flow(u: Fields, time: Fields, rounding: Rounding, bounds: Bounds) -> Fields:
    return shift(u, 2 * time, bounds, rounding=rounding)


@_quadratic_flow.defjvp
def _quadratic_flow_jvp(bounds: Bounds, primals: Any, tangents: Any) -> tuple[Fields, Fields]:
    """In closed form, since `shift` has a kink where the time is 0."""
    end, half = Move.of(Shares.of(primals[0], bounds), primals[1]), (bounds[1] - bounds[0]) / 2
    change = end.by_start * tangents[0] + half * end.by_increment * tangents[1]
    return _quadratic_flow(*primals, bounds), change
