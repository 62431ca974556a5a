"""What a reaction sees of the flow of du = f(u) dt."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._analysis.analysis import Analysis
from .._core.blocks import Blocks
from .._core.rounding import NEAREST, Rounding
from .._core.tracing import Numeric
from .._core.trees import replaced
from .._expression.timed import Timed

T = TypeVar("T")

# Takes some nodes of what a drift reads at all of them.
Picker = Callable[[Numeric | Timed], Numeric | Timed]


class Flow(eqx.Module):
    """Where the drift takes each lane. One that blows up, or is pushed out, becomes NaN."""

    rounding: Rounding = eqx.field(default=NEAREST, kw_only=True)
    # It lacks its branch for long steps, and gives NaN where that is needed.
    is_hopeful: bool = eqx.field(default=False, kw_only=True, static=True)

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
    def mild_rate(self) -> float:
        """The slope of f below which its branch for long steps is seldom taken; 0 without one."""
        return 0.0

    @property
    def ends_in_a_branch(self) -> bool:
        """Whether its result comes from a branch or a loop, and so is stored already."""
        return False

    @property
    def tries_one_substep(self) -> bool:
        """Whether it can first take the whole time at once, and say if that was enough."""
        return False


def is_mild(tree: PyTree, analysis: Analysis) -> bool:
    """Whether `hopeful` flows will probably do."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Flow))
    mild = min((x.mild_rate for x in leaves if isinstance(x, Flow)), default=0)
    return mild > 0 and analysis.fastest_rate < mild


def hopeful(tree: T) -> T:
    """Without the flows' branches for long steps, which take longer to compile than all else."""
    return replaced(tree, Flow, lambda flow: dataclasses.replace(flow, is_hopeful=True))
