"""A drift or a noise, applied over whole fields."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.blocks import Blocks, Packing, lane_by_lane
from .._core.tracing import Numeric, working_dtype
from .._expression.enclosure import enclosures
from .._expression.staging import Staged
from .._expression.timed import Timed, now
from .._models.equation import AtSite, Equation

# Up to so many species are held apart, if their drift is a function and if it is formulas.
_MOST_APART = {False: 6, True: 16}


def packing_of(equation: Equation) -> Packing:
    most = _MOST_APART[equation.fields[0].names_read is not None]
    return Packing(equation.has_species_axis, len(equation.limits) <= most)


def _in_blocks(equation: AtSite, index: int, *u: Array) -> Blocks:
    if len(u[0]) > 1:
        return [equation(index, u[0])]
    return [x[None] for x in equation(index, [x[0] for x in u])]


class Rates(eqx.Module):
    """A map from the blocks of all species to blocks of their coefficients."""

    function: Staged  # its last constants stand for `local`, and for all blocks but the last
    local: list[Numeric | Timed]

    @classmethod
    def of(cls, equation: Equation, index: int, local: list[Numeric | Timed]) -> "Rates":
        """The drift for the index 0, and else that noise."""
        count = len(equation.limits)
        shape, blocks = ((1,), count - 1) if packing_of(equation).is_apart else ((count,), 0)
        function = equation.staged(_in_blocks, working_dtype(), index, shape=shape, blocks=blocks)
        return cls(function, local if equation.reads_site(index) else [])

    def __call__(self, u: Blocks) -> Blocks:
        return self._in_lanes(lambda function, *u: function(u[-1]), u, len(u) - 1)

    def widths(self, first: Blocks, second: Blocks) -> Blocks:
        """The most by which each can differ in the box between two states, if `can_enclose` it."""

        def in_lane(function: Staged, *ends: Array) -> Blocks:
            limits = enclosures(function, ends[: len(first)], ends[len(first) :])
            return [jnp.abs(high - low) for low, high in limits]

        return self._in_lanes(in_lane, [*first, *second], len(first) - 1)

    def _in_lanes(self, in_lane: Callable[..., Blocks], blocks: Blocks, others: int) -> Blocks:
        """`in_lane` gets the function at the lane's site, and the lane's entries of `blocks`."""
        count, rank = len(self.local), blocks[0].ndim
        local = [now(x) for x in self.local]
        local = [x.reshape(*[1] * (rank - x.ndim), *x.shape) for x in local]

        def at_site(*values: Array) -> Blocks:
            site = (x[0] for x in values[:count])
            return in_lane(self.function.at_site(*site, *values[count:][:others]), *values[count:])

        return lane_by_lane(at_site, jax.tree.map(jnp.asarray, [*local, *blocks]))
