"""A sudden change of the field, at given times or when a condition turns true."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._core import checks
from .._formulas.formula import Formula
from .._formulas.shorthands import defined_first
from .._formulas.tokens import tokenize
from .._formulas.typed_reactions import ARROW, parse_reaction
from .._maps.grid import EVERYWHERE
from .._models.models import Model, named_params, species_of
from .._models.reactions import SIZE
from .._models.species import index_of


class Event(eqx.Module):
    """A cull, a vaccination, a release or a switch. A saved time shows the field after its events.

    Args:
        change: the new value of every species, as a formula in `u`; a dict of formulas by species;
            a transfer such as `"S -> R : 0.6"`, which each individual makes with that chance; or
            a function `(u, key)` that returns the new field. Formulas read the species as they
            were before, the keys of `params`, x, y, z, t and a cell's `size`.
        at: a time, or a list of them.
        when: a comparison, such as `"I > 50"`. The event happens at a node each time that this
            turns true there, and at the start if it holds then.
    """

    change: Any = eqx.field(static=True)  # text, pairs of a species and its text, or a function
    at: tuple[float, ...] = eqx.field(static=True)
    when: str | None = eqx.field(static=True)

    def __init__(
        self,
        change: str | float | Mapping[str, str | float] | Callable[..., ArrayLike],
        *,
        at: ArrayLike | Sequence[float] | None = None,
        when: str | None = None,
    ) -> None:
        if (at is None) == (when is None):
            raise ValueError("an event needs either at, its times, or when, its condition.")
        if when is not None and not (isinstance(when, str) and set(when) & set("<>=≤≥≠")):
            raise ValueError(f"when must be a comparison, such as 'I > 50'; got {when!r:.80}.")
        if when and _may_be_passed_over(when):
            raise ValueError(
                f"when is {when!r:.80}, but a step may pass over that value. Write >= or <=, or "
                "give a time as at."
            )
        checks.require_concrete("an event's at", at)
        times = np.ravel(checks.real_array("at", () if at is None else at))
        if not ((times >= 0) & (times < np.inf)).all():
            raise ValueError(f"at must hold finite times from 0 on, got {at!r:.80}.")
        if len(np.unique(times)) < len(times):
            raise ValueError("at holds a time twice; keep one, or give two events.")
        if isinstance(change, Mapping):
            self.change = tuple((name, _as_text(value)) for name, value in change.items())
        else:
            self.change = change if callable(change) else _as_text(change)
        self.at, self.when = tuple(np.sort(times).tolist()), when

    def __str__(self) -> str:
        change = dict(self.change) if isinstance(self.change, tuple) else self.change
        times = ", ".join(f"{t:g}" for t in self.at[:3]) + ", ..." * (len(self.at) > 3)
        name = getattr(change, "__name__", change)
        return f"{name!r:.80} " + (f"when {self.when}" if self.when else f"at t = {times}")


def _may_be_passed_over(condition: str) -> bool:
    """Only extinction and the setting of a switch are sure to be met exactly."""
    words = [token.text for token in tokenize(condition) if token.text not in ("(", ")")]
    triples = zip(words, words[1:], words[2:], strict=False)
    return any(b == "==" and (a == "t" or c not in ("0", "1", "0.0", "1.0")) for a, b, c in triples)


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    checks.require_concrete("a number in an event, unless it is a key of params,", value)
    if not (isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()):
        raise ValueError(
            f"an event takes formulas or numbers, got {value!r:.80}. Put arrays and maps into the "
            "model's params, and name them in a formula."
        )
    return repr(float(checks.number("an event's value", value)))


class Transfer(NamedTuple):
    """Each individual of one species becomes these others, with a chance."""

    source: int
    gains: tuple[tuple[int, int], ...]
    chance: Formula


class ParsedEvent(NamedTuple):
    """An event's formulas, for one model. Species are given by their rows."""

    values: tuple[tuple[int, Formula], ...] = ()
    transfer: Transfer | None = None
    when: Formula | None = None

    @property
    def used(self) -> frozenset[str]:
        formulas = [x for _, x in self.values] + [self.transfer and self.transfer.chance, self.when]
        return frozenset().union(*(x.used for x in formulas if x))


def parsed(event: Event, model: Model) -> ParsedEvent:
    species, name = species_of(model) or ("u",), f"the event {event}"
    names = [*species, *named_params(model), *EVERYWHERE, SIZE]

    def formula(text: str, *more: str) -> Formula:
        text = defined_first(text, dict(getattr(model, "shorthands", ())))
        return Formula(name, text, species[0], [*names, *more])

    found = ParsedEvent(when=formula(event.when) if event.when else None)
    if callable(event.change):
        return found
    if isinstance(event.change, tuple):
        for key in (key for key, _ in event.change if key in named_params(model)):
            raise ValueError(
                f"{name} sets the parameter {key}, but an event changes only species. Add one as "
                f"a switch, set that to 1, and write a rate such as {key} (1 - 0.7 closed)."
            )
        pairs = ((index_of(key, species, name), formula(text, "u")) for key, text in event.change)
        return found._replace(values=tuple(pairs))
    if not ARROW.search(event.change):
        each = formula(event.change, "u")
        if len(species) > 1 and (named := each.used & set(species)):
            raise ValueError(
                f"{name} would give every species this value. Say whose it is, as in "
                f"{{{min(named)!r}: {event.change!r}}}, or write u for each species' own."
            )
        return found._replace(values=tuple((row, each) for row in range(len(species))))
    typed, *backwards = parse_reaction(event.change)
    if backwards or list(typed.takes.values()) != [1]:
        raise ValueError(f"{name} must start from one individual, as in 'S -> R : 0.6'.")
    gains = tuple((index_of(key, species, name), count) for key, count in typed.gives.items())
    source = index_of(next(iter(typed.takes)), species, name)
    return found._replace(transfer=Transfer(source, gains, formula(typed.rate)))


def checked_events(events: Any, model: Model) -> tuple[Event, ...]:
    listed = [events] if isinstance(events, Event) else () if events is None else events
    if not (isinstance(listed, Sequence) and all(isinstance(x, Event) for x in listed)):
        raise ValueError(f"events must be a list of jaxlte.Event, got {events!r:.80}.")
    for event in listed:
        parsed(event, model)
    return tuple(listed)
