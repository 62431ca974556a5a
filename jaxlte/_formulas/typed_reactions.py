"""Reactions as they are printed, such as S + I -> 2 I : b S I, taken apart."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

from .shorthands import defined_first
from .tokens import NAME, tokenize
from .typed_equations import number_in

ARROW = re.compile(r"<[-=]+>|[⇌⇄↔]|[-=]+>|[→⟶]")
_TERM = re.compile(rf"(\d*)\s*\*?\s*({NAME})")
_NOTHING = "", "0", "∅", "Ø"
_EXAMPLE = "S + I -> 2 I : b S I"


class TypedReaction(NamedTuple):
    """One reaction: how many of each species it takes and gives, and its rate."""

    text: str
    takes: dict[str, int]
    gives: dict[str, int]
    rate: str


def parse_reactions(
    text: str, params: Collection[str]
) -> tuple[list[TypedReaction], dict[str, float], dict[str, str]]:
    """With the numbers and the shorthands that lines `name = formula` give."""
    if not isinstance(text, str):
        raise ValueError(f"the reactions must be text, such as {_EXAMPLE!r}; got {text!r:.80}.")
    reactions, numbers, shorthands = list[TypedReaction](), dict[str, float](), dict[str, str]()
    for line in _lines(text):
        name, sign, right = map(str.strip, line.partition("="))
        if ARROW.search(line):
            reactions += parse_reaction(line)
        elif not (sign and re.fullmatch(NAME, name)):
            raise ValueError(f"cannot read the line {line!r:.80}; write it like {_EXAMPLE}.")
        elif name in numbers or name in shorthands:
            raise ValueError(f"{name} is defined twice among the reactions; keep one.")
        elif all(token.kind != "name" for token in tokenize(right)):
            numbers[name] = number_in(name, right)
        else:
            shorthands[name] = right
    if not reactions:
        raise ValueError(f"there is no reaction; write a line for each, like {_EXAMPLE}.")
    if clash := set(shorthands) & set(params):
        raise ValueError(f"{min(clash)} is both defined among the reactions and a key of params.")
    return (
        [x._replace(rate=defined_first(x.rate, shorthands)) for x in reactions],
        numbers,
        shorthands,
    )


def _lines(text: str) -> Iterator[str]:
    for line in text.lstrip("\ufeff").splitlines():
        yield from filter(None, map(str.strip, line.partition("#")[0].split(";")))


def parse_reaction(line: str) -> list[TypedReaction]:
    """One, or two if its arrow goes both ways. A label and a colon may stand before it."""
    arrow = ARROW.search(line)
    assert arrow is not None
    left, (right, _, rate) = line[: arrow.start()], line[arrow.end() :].partition(":")
    if not rate.strip():
        raise ValueError(f"{line!r:.80} has no rate; put it after a colon, as in {_EXAMPLE}.")
    takes, gives = _side(left.rpartition(":")[2], line), _side(right, line)
    line = " ".join(line.split())
    if arrow[0][0] not in "<⇌⇄↔":
        return [TypedReaction(line, takes, gives, rate.strip())]
    # The comma that lies outside all brackets.
    commas = [x.start() for x in re.finditer(",", rate)]
    cuts = [k for k in commas if rate.count("(", 0, k) == rate.count(")", 0, k)]
    if len(cuts) != 1:
        raise ValueError(
            f"{line!r:.80} goes both ways, so give two rates, as in A <-> B : a A, b B."
        )
    return [
        TypedReaction(f"{line} (forwards)", takes, gives, rate[: cuts[0]].strip()),
        TypedReaction(f"{line} (backwards)", gives, takes, rate[cuts[0] + 1 :].strip()),
    ]


def _side(text: str, line: str) -> dict[str, int]:
    counts = Counter[str]()
    for term in text.split("+") if text.strip() not in _NOTHING else ():
        if not (match := _TERM.fullmatch(term.strip())) or int(match[1] or 1) >= 2**31:
            raise ValueError(
                f"cannot read {term.strip()!r:.40} in {line!r:.80}; each side is a sum of species, "
                "with whole numbers before them."
            )
        counts[match[2]] += int(match[1] or 1)
    return dict(counts)
