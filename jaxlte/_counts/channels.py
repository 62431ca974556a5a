"""The rates of the reactions in each cell."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from .._analysis.actions import Reader
from .._analysis.posed import PosedProblem
from .._expression.magnitude import magnitude
from .._models.reactions import Channel, NetChange
from .._random.tally import OVERFLOW, fault, in_any_lane
from .census import Census


class Channels(eqx.Module):
    """All reactions, with what their rates read."""

    each: tuple[Channel, ...] = eqx.field(static=True)
    reader: Reader
    census: Census

    @classmethod
    def of(cls, posed: PosedProblem, census: Census) -> "Channels":
        field = posed.analysis.equation.fields[0]
        assert isinstance(field, NetChange) and field.names_read is not None
        return cls(
            field.channels, Reader.of(posed.domain, posed.analysis.local, field.names_read), census
        )

    def rate(self, channel: Channel, counts: Sequence[Array]) -> tuple[Array, Array]:
        """How often it happens in each cell, and where its formula gives what cannot be."""
        amounts = (
            self.census.amounts(row) if name in channel.rate.used else None
            for name, row in zip(self.reader.species, counts, strict=True)
        )
        names = self.reader.names(list(amounts))  # type: ignore[arg-type]
        names = {name: names[name] for name in channel.rate.used}
        rate = channel.rate.of(names)
        if channel.rate.may_cancel:
            rounding = np.finfo(rate.dtype).eps * magnitude(channel.rate.of, names)
            rate = jnp.where(abs(rate) <= rounding, 0, rate)
        tests = (counts[row] >= count for row, count in channel.needs)
        is_possible = functools.reduce(jnp.logical_and, tests, jnp.ones(counts[0].shape, bool))
        rate, is_free = rate * self.census.sizes, self.census.is_free
        if counts[0].dtype != jnp.int32:  # a trial has fractions of individuals, and no faults
            return jnp.where(is_free & (rate > 0), rate, 0), jnp.zeros_like(is_possible)
        # In an empty cell b S I / N is 0 / 0, which is no fault.
        absent = (
            row == 0 for name, row in zip(self.reader.species, counts, strict=True) if name in names
        )
        is_empty = jnp.isnan(rate) & functools.reduce(jnp.logical_or, absent, ~is_possible)
        is_fair = (rate == 0) | (is_possible & (rate > 0) & (rate < jnp.inf))
        return jnp.where(is_free & is_fair, rate, 0), is_free & ~(is_fair | is_empty)


def overflowed(counts: Array) -> UInt32[Array, " paths"]:
    """A count that passes the limit wraps around."""
    return fault(OVERFLOW, in_any_lane(counts < 0))
