"""Events on the command line, and models of whole numbers from their files."""

import re
from collections.abc import Sequence
from typing import Any

import click

from .._formulas.tokens import NAME
from .._formulas.typed_reactions import ARROW
from .._models.models import named_params
from .._models.reactions import Reactions
from .._problems.event import Event
from .._problems.problem import Problem
from .species_flags import check_parameters

_FORMS = "'0.1 u at 10,20', 'S -> R : 0.6 at 30' or 'closed = 1; I = 0 when I > 50'"

event_option = click.option("--event", multiple=True, help=f"As in {_FORMS}; repeatable.")


def events_from(texts: Sequence[str]) -> list[Event]:
    return list(map(_event, texts))


def _event(text: str) -> Event:
    if not (match := re.fullmatch(r"(.+)\s(at|when)\s(.+)", text, re.S)):
        raise ValueError(f"--event is {text!r}; write it like {_FORMS}.")
    change: Any = match[1].strip()
    named = [re.fullmatch(rf"\s*({NAME})\s*=(?!=)(.+)", part) for part in change.split(";")]
    if all(named) and not ARROW.search(change):
        change = {part[1]: part[2].strip() for part in named if part}
    if match[2] == "when":
        return Event(change, when=match[3].strip())
    try:
        times = [float(time) for time in match[3].split(",")]
    except ValueError:
        raise ValueError(f"--event is {text!r}; list its times, as in 'at 10,20'.") from None
    return Event(change, at=times)


def has_reactions(text: str) -> bool:
    return any(ARROW.search(line.partition("#")[0]) for line in text.splitlines())


def with_params(problem: Problem, params: dict[str, Any]) -> Reactions:
    """The model of an SBML file, with some of its parameters replaced."""
    model: Any = problem.model
    check_parameters(params, named_params(model))
    return Reactions(model.text, {**named_params(model), **params}, species=model.species)
