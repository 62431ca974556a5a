"""The matched scheme: second order, inside the bounds."""

import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._core.shapes import Fields, Keys
from .._core.tracing import known
from .._random.tally import Tally
from .._reaction.choice import Kind
from .._reaction.reaction import Reaction
from .._resolution.scheme_traits import SchemeTraits
from .._transport.second_pass import second_weight
from .._transport.stencil import Stencil
from .._transport.two_passes import TwoPasses
from .part_builder import PartBuilder
from .scheme import Halved, Stage
from .splitting import Splitting, takes_reaction_first
from .system import System

# By the number of passes. At 3/8 one gives the shortest waves the variance that white noise should.
# Two do at any ratio, and at 1/3 they also cancel most of the grid's own error.
_RATIOS = {1: 3 / 8, 2: 1 / 3}
_TRAITS = {
    1: SchemeTraits("stencil", halved="reaction"),
    2: SchemeTraits("two passes", halved="reaction", second_weight=second_weight),
}


class _Parts(NamedTuple):
    """The parts of a matched step."""

    react: Halved[Reaction]
    stencil: Stencil | TwoPasses


class _ByPasses:
    """A class attribute that follows an instance's `passes`."""

    def __init__(self, values: dict[int, Any]) -> None:
        self.values = values

    def __get__(self, scheme: "Matched | None", _: type) -> Any:
        return self.values[1 if scheme is None else scheme.passes]


@takes_reaction_first
class Matched(Splitting):
    """Half a reaction, an explicit heat stencil, and half a reaction.

    With one pass of the stencil it is of second order at diffusivity dt / dx² = 3/8. With
    `passes=2`, the scheme "matched2", it is so at any ratio up to that, and its own is 1/3.
    `reaction` is "split", "exact", or None for the exact one where it exists.
    """

    reaction: Kind = eqx.field(static=True, default="split", kw_only=True)
    passes: int = eqx.field(static=True, default=1, kw_only=True, metadata={"is_later": True})
    default_ratio: ClassVar[Any] = _ByPasses(_RATIOS)
    closes: ClassVar[bool] = True
    _traits: ClassVar[Any] = _ByPasses(_TRAITS)

    def __check_init__(self) -> None:
        if not isinstance(self.passes, numbers.Integral) or self.passes not in _RATIOS:
            raise ValueError(f"passes must be 1 or 2, got {self.passes!r}.")

    def build(self, lattice: PartBuilder | System) -> _Parts:
        stencil = lattice.stencil() if self.passes == 1 else lattice.two_passes()
        # Known, but perhaps a JAX array inside a `jit`, so not compared as such.
        if float(known(stencil.ratio, 0)) > stencil.LARGEST_RATIO:
            _refuse(self.passes, float(stencil.ratio), float(lattice.dt))
        halves = (lattice.reaction(self.reaction, half=half) for half in (False, True))
        return _Parts(Halved(*halves), stencil)

    # Adjacent halves merge, so only a saved time costs a second reaction.
    def advance(
        self, parts: _Parts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally]:
        react = parts.react.chosen(stage.is_first | stage.is_closing)
        middle = jnp.where(stage.is_first, 0.25, jnp.where(stage.is_closing, -0.25, 0))
        u, tally = stage.at(react, middle)(keys, state)
        return parts.stencil(u, jnp.where(stage.is_closing, 0.0, 1.0)), tally


def _refuse(passes: int, ratio: float, dt: float) -> None:
    harm = {
        1: "above 1/2 the matched scheme would leave the bounds",
        2: "matched2 works only up to 3/8",
    }
    raise ValueError(
        f"dt = {dt:.6g} gives diffusivity dt / dx² = {ratio:.4g}, and {harm[passes]}. (A current "
        "or a network counts as half the rate at which a node empties.) Pass "
        f"dt = {dt * _RATIOS[passes] / ratio:.6g} or less, or use 'strang'. `simulate` chooses "
        "such a step if dt is left out, but `discretize` chooses LTE's."
    )
