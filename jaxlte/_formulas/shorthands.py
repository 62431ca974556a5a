"""The shorthands among equations, such as N = S + I + R, put into the formulas that use them."""

import graphlib
from collections.abc import Collection, Mapping

from .formula import MAX_LENGTH
from .tokens import tokenize

# An equation holds one formula for each of its differentials.
_LONGEST = 20 * MAX_LENGTH


def _named_in(text: str, shorthands: Collection[str]) -> list[str]:
    return [token.text for token in tokenize(text) if token.text in shorthands]


def needed_by(text: str, shorthands: Mapping[str, str]) -> list[str]:
    """Each comes after those that it uses."""
    uses: dict[str, list[str]] = {}
    pending = _named_in(text, shorthands)
    while pending:
        if (name := pending.pop()) not in uses:
            uses[name] = _named_in(shorthands[name], shorthands)
            pending += uses[name]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as cycle:
        name = cycle.args[1][0]
        raise ValueError(f"{name} is defined by itself; write it without that.") from None


def defined_first(text: str, shorthands: Mapping[str, str]) -> str:
    """As `N = S + I; b S I / N`."""
    return "".join(f"{name} = {shorthands[name]}; " for name in needed_by(text, shorthands)) + text


def written_out(text: str, shorthands: Mapping[str, str]) -> str | None:
    """As `b S I / (S + I)`, or None if that is too long: each shorthand may double its length."""
    done: dict[str, str] = {}

    def expanded(text: str) -> str:
        for token in reversed(tokenize(text)):
            if token.text in done:
                after = text[token.position + len(token.text) :]
                text = f"{text[: token.position]}({done[token.text]}){after}"
        return text

    for name in needed_by(text, shorthands):
        done[name] = expanded(shorthands[name])
        if len(done[name]) > _LONGEST:
            return None
    return text if not done or len(text := expanded(text)) <= _LONGEST else None
