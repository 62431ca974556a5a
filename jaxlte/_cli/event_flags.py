"""Events on the command line."""

import re
from collections.abc import Sequence
from typing import Any

import click

from .._formulas.tokens import NAME
from .._formulas.typed_reactions import ARROW
from .._problems.event import Event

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
