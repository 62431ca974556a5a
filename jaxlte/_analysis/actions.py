"""Formulas and events over whole fields, which have the species first and the paths last."""

from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, numpy_rules, shaped, to_working
from .._domains.domain import Domain
from .._expression.staging import Staged, stage
from .._expression.timed import Timed, now
from .._models.models import equation_of
from .._models.reactions import SIZE
from .._models.vector_fields import by_key
from .._problems.event import Event, ParsedEvent, parsed


class Reader(eqx.Module):
    """What some formulas read beside the species: parameters, maps, the place and the time."""

    inputs: dict[str, Numeric | Timed]
    species: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    @numpy_rules()
    def of(cls, domain: Domain, local: list[Numeric | Timed], used: Collection[str]) -> "Reader":
        """`local` is the equation's site at every node."""
        equation = equation_of(domain.problem.model)
        known = {name: x[..., None] for name, x in domain.sites.coordinates.items()}
        known |= {"t": Timed.of(lambda t: t) if "t" in used else None, SIZE: cell_sizes(domain)}
        known |= by_key(equation.at(local).params)
        wanted = set(used) - {*equation.species, "u"} | set(used) & {"u"} & known.keys()
        if lacking := wanted - known.keys():
            raise ValueError(f"an event uses {min(lacking)}, but the space has no such axis.")
        return cls(to_working({name: known[name] for name in wanted}), equation.species)

    def names(self, u: Fields | Sequence[Array]) -> dict[str, Array]:
        given = {name: now(x) for name, x in self.inputs.items()}
        return given | dict(zip(self.species, u, strict=True))


def cell_sizes(domain: Domain) -> Numeric:
    """With an axis for the paths. Unlike `cells`, they are not 0 outside a mask."""
    return (domain.space.unit * domain.space.sizes)[..., None]


class Action(eqx.Module):
    """What one event does to a field of many individuals."""

    event: ParsedEvent = eqx.field(static=True)
    function: Staged | None  # of one path's field; its last constant stands for the key's words

    @classmethod
    def of(cls, event: Event, domain: Domain) -> "Action":
        function = staged_change(event, domain.shape) if callable(event.change) else None
        return cls(parsed(event, domain.problem.model), function)

    def chance(self, reader: Reader, u: Fields) -> Array:
        """Of a transfer. It is NaN unless it lies between 0 and 1, or there is no one to move."""
        transfer: Any = self.event.transfer
        chance = jnp.where(u[transfer.source] == 0, 0, transfer.chance.of(reader.names(u)))
        return jnp.where((chance >= 0) & (chance <= 1), chance, jnp.nan)

    def transferred(self, u: Fields, moved: Array) -> Fields:
        transfer: Any = self.event.transfer
        u = u.at[transfer.source].add(-moved)
        for row, count in transfer.gains:
            u = u.at[row].add(count * moved)
        return u

    @numpy_rules()
    def __call__(self, reader: Reader, keys: Keys, u: Fields) -> Fields:
        if (function := self.function) is not None:
            shape = function.shapes.shape
            one = lambda words, u: function.at_site(words)(u.reshape(shape)).reshape(u.shape)  # noqa: E731
            return jax.vmap(one, (0, -1), -1)(jax.random.key_data(keys), u)
        if self.event.transfer is not None:
            return self.transferred(u, self.chance(reader, u) * u[self.event.transfer.source])
        names, rows = reader.names(u), list(u)
        for row, formula in self.event.values:
            rows[row] = jnp.broadcast_to(formula.of({"u": u[row]} | names), u.shape[1:])
        return jnp.stack(rows).astype(u.dtype)


def staged_change(event: Event, shape: tuple[int, ...]) -> Staged:
    def changed(words: Array, u: Array) -> Any:
        new = jnp.asarray(event.change(u, jax.random.wrap_key_data(words, impl="threefry2x32")))
        if new.shape != shape:
            raise ValueError(f"the event {event} must return the shape {shape}, not {new.shape}.")
        return new.astype(u.dtype)

    try:
        return stage(changed, shaped(shape), np.zeros(2, np.uint32))
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ValueError(
            f"the event {event} must be a function (u, key) that JAX can trace, but it gave "
            f"{error!r:.200}"
        ) from error
