"""What a paper writes for a function, such as S(t), must not be read as a product."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator

from .._maps.grid import EVERYWHERE
from .tokens import Token, tokenize


def _calls(text: str) -> Iterator[tuple[str, list[Token], slice]]:
    """Each name that a bracket follows at once, what is in it, and its place. The last is first."""
    tokens = tokenize(text)
    for index in reversed(range(len(tokens) - 1)):
        name, opening = tokens[index : index + 2]
        if name.kind == "name" and opening.text == "(" and not opening.is_spaced:
            depth = 0
            for last in range(index + 1, len(tokens)):
                depth += (tokens[last].text == "(") - (tokens[last].text == ")")
                if depth == 0:
                    place = slice(opening.position, tokens[last].position + 1)
                    yield name.text, tokens[index + 2 : last], place
                    break


def _bare_names(inside: list[Token]) -> set[str]:
    """Empty unless it is a list of names."""
    names, commas = inside[::2], inside[1::2]
    is_list = all(x.kind == "name" for x in names) and all(x.text == "," for x in commas)
    return {x.text for x in names} if is_list else set()


def without_arguments(text: str, arguments: Callable[[str], Collection[str]]) -> str:
    """With S for S(t), where the bracket only repeats the `arguments` of that name."""
    for name, inside, place in _calls(text):
        if (given := _bare_names(inside)) and given <= set(arguments(name)):
            text = f"{text[: place.start]} {text[place.stop :]}"
    return text.strip()


def declared(left: str) -> tuple[str, set[str]]:
    """The left side of f(N) = ... or dS(t)/dt = ..., without its arguments, and those."""
    for _, inside, place in _calls(left):
        if given := _bare_names(inside):
            return left[: place.start] + left[place.stop :], given
    return left, set()


def refuse_calls(label: str, text: str, fields: Collection[str], others: Collection[str]) -> None:
    """`fields` could have a delay or a shift, and `others` could be functions of them."""
    for name, inside, place in _calls(text):
        if name not in fields and name not in others:
            continue
        bracket, given = text[place], _bare_names(inside)
        product = f"for a product write {name}*{bracket}"
        if given and given <= {*fields, *EVERYWHERE}:
            raise ValueError(
                f"{label}: {name}{bracket} reads two ways. For the value of {name} leave the "
                f"bracket out, and {product}."
            )
        is_shifted = re.fullmatch(r"(.,)*[xyzt][-+][^<>=]*", "".join(x.text for x in inside))
        if is_shifted and name in fields:
            raise ValueError(
                f"{label}: {name}{bracket} looks like a delay or a shift, and those are not "
                f"supported; {product}."
            )


def refuse_bare_e(label: str, text: str) -> None:
    """In such equations e is more often a forgotten efficiency than Euler's number."""
    for token, following in itertools.pairwise(tokenize(text)):
        if token.text == "e" and following.text == "=":
            return
        if token.text == "e" and following.text != "^" and following.kind != "raised":
            raise ValueError(
                f"{label} reads e, which is not among the params. Give its value, or write exp(1) "
                "for Euler's number."
            )
