"""What a reaction sees of the flow of du = f(u) dt."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
from jaxtyping import Array

from .._core.blocks import Blocks
from .._core.rounding import NEAREST, Rounding
from .._core.tracing import Numeric
from .._expression.timed import Timed

# Takes some nodes of what a drift reads at all of them.
Picker = Callable[[Numeric | Timed], Numeric | Timed]


class Flow(eqx.Module):
    """Where the drift takes each lane. One that blows up, or is pushed out, becomes NaN."""

    rounding: Rounding = eqx.field(default=NEAREST, kw_only=True)

    @abc.abstractmethod
    def __call__(self, u: Blocks) -> Blocks: ...

    @abc.abstractmethod
    def carrier(self, u: Array) -> Callable[[Array], Array]:
        """What it makes of small changes to u. Both have a first axis of species."""

    @abc.abstractmethod
    def at_nodes(self, pick: Picker) -> tuple[Self, list[Numeric | Timed]]:
        """The flow at some nodes, all of which are free; and what it reads there."""

    def forward(self, u: Blocks) -> Blocks:
        """For a caller that needs no reverse derivative."""
        return self(u)

    def refined(self, factor: float) -> Self:
        """The same program, with substeps that are so much shorter where it sizes them itself."""
        return self

    def again(self) -> Self:
        """With roundings of its own, or a slow drift would move two ulps at a time."""
        return dataclasses.replace(self, rounding=self.rounding.again(-1))

    @property
    def ends_in_a_branch(self) -> bool:
        """Whether its result comes from a branch or a loop, and so is stored already."""
        return False

    @property
    def tries_one_substep(self) -> bool:
        """Whether it can first take the whole time at once, and say if that was enough."""
        return False
