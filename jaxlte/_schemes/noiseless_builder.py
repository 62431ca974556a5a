"""The parts of a step without its noise, in one form for every shorter step."""

import copy
import dataclasses
from typing import Any, Self

import equinox as eqx

from .._core.blocks import Packing
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, numpy_rules
from .._noise.node_sde import NodeSDE
from .._random.tally import Tally
from .._reaction.choice import Kind
from .._reaction.euler_step import EulerStep
from .._reaction.flow import Flow
from .._reaction.reaction import Reaction
from .._transport.heat import Heat
from .part_builder import PartBuilder


class _Drifting(Reaction):
    """The drift's flow, in the place of a reaction."""

    flow: Flow
    packing: Packing = eqx.field(static=True)

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        return self.packing.field(self.flow.forward(self.packing.blocks(u))), Tally.zero(keys.shape)


class NoiselessBuilder(PartBuilder):
    """A source of parts that have no noise."""

    _refinement: float = 1.0  # as `fineness`, but within one program

    def shortened(self, factor: int, refinement: float) -> Self:
        """For a step that is so many times shorter. Its parts need no other program."""
        other = copy.copy(self)
        other.dt, other._refinement = self.equation.step / factor, refinement
        return other

    @property
    def _share(self) -> Numeric:
        return self.dt / self.equation.step

    @numpy_rules()
    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        flow = self.equation.flow(self._share * (0.5 if half else 1), is_mean=True)
        return _Drifting(flow.refined(self._refinement), self.equation.analysis.packing)

    def euler(self) -> EulerStep:
        return dataclasses.replace(super().euler(), noises=(), dt=self.dt)

    def _heat(self, share: float, implicit: bool) -> Heat:
        return PartBuilder._heat(self.shortened(1, 1), share * self._share, implicit)

    def _correlations(self) -> tuple[Any, ...]:
        return (None,) * len(super()._correlations())

    def _inspect(self, node: NodeSDE, span: tuple[float, float]) -> None:
        """The run itself does that."""
