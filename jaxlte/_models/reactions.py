"""A model of individuals, which reactions make and take in whole numbers."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._coefficients.by_node import is_by_node
from .._core.tracing import Numeric, known
from .._expression.on_numpy import evaluated
from .._formulas.formula import Formula
from .._formulas.typed_reactions import TypedReaction, parse_reactions
from .._maps.grid import EVERYWHERE
from .._maps.gridded import is_map
from .coupled import AsBuilt, Coupled
from .params import checked_parameter, with_node_values, without_maps
from .species import Names, checked_names
from .vector_fields import Place, Vector, VectorField, by_key

# A rate may read the size of its cell by this name, as in k X (X - 1/size).
SIZE = "size"
# The size at which the drift is read: so large that single individuals count for nothing.
_LARGE = 1e6


class Channel(NamedTuple):
    """One reaction. Species are given by their rows."""

    text: str
    needs: tuple[tuple[int, int], ...]  # how many of each must be there
    changes: tuple[tuple[int, int], ...]
    rate: Formula

    @classmethod
    def of(cls, typed: TypedReaction, species: Names, names: Sequence[str]) -> "Channel":
        rows = {name: species.index(name) for name in typed.takes | typed.gives}
        changes = ((k, typed.gives.get(x, 0) - typed.takes.get(x, 0)) for x, k in rows.items())
        return cls(
            typed.text,
            tuple((rows[name], count) for name, count in typed.takes.items()),
            tuple(change for change in changes if change[1]),
            Formula(f"the rate of {typed.text!r:.80}", typed.rate, species[0], names),
        )


class NetChange(VectorField):
    """The drift of very many individuals. Its parts are the rates."""

    channels: tuple[Channel, ...] = eqx.field(static=True)

    def formula(self, row: int) -> None:
        return None

    def rates(self, params: PyTree, u: Vector, place: Place, size: Numeric) -> list[Array]:
        """As they were written, for each unit of size."""
        names = {SIZE: size, **place, **by_key(params), **dict(zip(self.species, u, strict=True))}
        return [channel.rate.of(names) for channel in self.channels]

    def __call__(self, params: PyTree, u: Vector, place: Place) -> Vector:
        totals = [jnp.zeros((), u[0].dtype)] * len(self.species)
        for channel, rate in zip(self.channels, self.rates(params, u, place, _LARGE), strict=True):
            # The run refuses a rate that is negative or lacks its reactants, and names it.
            tests = (u[row] > 0 for row, _ in channel.needs)
            rate = jnp.where(functools.reduce(jnp.logical_and, tests, rate > 0), rate, 0)
            for row, change in channel.changes:
                totals[row] += change * rate.astype(u[0].dtype)
        return totals if isinstance(u, list) else jnp.stack(totals)


class Reactions(Coupled):
    """Species of whole individuals, and reactions such as `S + I -> 2 I : b S I / N`.

    u is the amount for each unit of size, so a cell of size V holds u V individuals, and a reaction
    happens there at V times its rate.

    Args:
        reactions: a line for each, with its whole rate after a colon. Either side may be empty, and
            `A <-> B : a A, b B` goes both ways. A line `name = number` gives a parameter, and
            `name = formula` a shorthand. `#` starts a comment.
        params: numbers, values by node or maps, which replace those in the text. Rates read them,
            the species, x, y, z, t and `size`.
        species: their order, which is otherwise that in the text. It may add some that no reaction
            changes, such as a switch that an `Event` sets.
    """

    f: NetChange
    text: str = eqx.field(static=True, repr=False)
    shorthands: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        reactions: str,
        params: Mapping[str, Any] | None = None,
        *,
        species: Sequence[str] | None = None,
    ) -> None:
        if params is not None and not isinstance(params, Mapping):
            raise ValueError(f"params must be a dict of names and numbers, got {params!r:.80}.")
        typed, numbers, shorthands = parse_reactions(reactions, params or ())
        self.text, self.shorthands = reactions, tuple(shorthands.items())
        given = [] if species is None else checked_names(species, taken=("t",))
        found = (name for x in typed for name in (*x.takes, *x.gives))
        self.species = names = checked_names(list(dict.fromkeys([*given, *found])), taken=("t",))
        params = {**numbers, **(params or {})}
        if clash := set(names) & {*params, *shorthands}:
            raise ValueError(f"{min(clash)} is both a species and a parameter; rename one.")
        params = with_node_values(params, [k for k in params if is_by_node(params[k])], None)
        check = functools.partial(checked_parameter, True)
        self.params = jax.tree.map_with_path(check, params or None, is_leaf=is_map)
        for name, value in by_key(without_maps(self.params)).items():
            if np.shape(value) or isinstance(value, Mapping):
                raise ValueError(
                    f"params[{name!r}] must be a number, a value for each node or a map."
                )
        channels = tuple(Channel.of(x, names, [*names, *params, *EVERYWHERE, SIZE]) for x in typed)
        rates, places = tuple(x.rate for x in channels), set(EVERYWHERE) - {*names, *params}
        used = tuple(rate.used & places for rate in rates)
        self.f = NetChange(rates, None, used, names, False, channels)
        self.noises, self.noise_names, self.noise = (), (), np.ones(())
        self.limits = ((0.0, np.inf),) * len(names)
        self._as_built = AsBuilt()
        self._as_built = AsBuilt(tuple(map(known, self._equation().numbers)))
        if known([self.params]) is not None:
            _check_reactants(self.f, without_maps(self.params))


def _check_reactants(field: NetChange, params: PyTree) -> None:
    """Refuse a rate that is positive without a reactant. In state k the species k is missing."""
    count = len(field.species)
    u, place = (1.37 + np.arange(count))[:, None] * (1 - np.eye(count)), np.array(0.37)
    given = params, list(u), dict.fromkeys(field.used, place), np.ones(())
    rates = evaluated(NetChange.rates, field, *given, is_closed=True)
    for channel, rate in zip(field.channels, rates, strict=True):
        for row in (row for row, _ in channel.needs if np.broadcast_to(rate, count)[row] > 0):
            raise ValueError(
                f"the rate of {channel.text!r:.80} is positive when there is no "
                f"{field.species[row]}. Write the whole rate, with a factor for each reactant, as "
                "in S + I -> 2 I : b S I."
            )
