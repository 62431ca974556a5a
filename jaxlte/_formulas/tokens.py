"""The tokens of a formula, however it was typed or pasted."""

import re
from typing import NamedTuple

_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SPELLINGS = {
    **dict.fromkeys("−–‐‑", "-"),
    **dict.fromkeys([*"·×⋅∙∗", ".*"], "*"),
    **dict.fromkeys([*"÷∕⁄", "./"], "/"),
    **dict.fromkeys(["**", ".^"], "^"),
    **dict.fromkeys(["≠", "~="], "!="),
    **{"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">="},
}
_SYMBOLS = sorted([*_SPELLINGS, "<=", ">=", "==", "!=", *"-+*/^(),<>&|√"], key=len, reverse=True)
# `\w` also takes raised and lowered digits and fractions, which are no part of a name.
_LETTER = r"[^\W\d_Α-Ωα-ω²³¹¼-¾⁰-₟⅐-↏]"
# A Greek letter stands alone, so that πx is a product. An accent may be a character of its own.
NAME = rf"{_LETTER}(?:{_LETTER}|[0-9_\u0300-\u036f])*|[Α-Ωα-ω][0-9]*"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u2060\ufeff]+)"
    r"|(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−–]?[0-9]+)?)"
    r"|(?P<library>(np|numpy|jnp|math|jax\.numpy)\.[A-Za-z][A-Za-z0-9_]*)"
    rf"|(?P<name>{NAME})"
    r"|(?P<raised>[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    rf"|(?P<symbol>{'|'.join(map(re.escape, _SYMBOLS))})|(?P<other>.)"
)


class Token(NamedTuple):
    """One number, name or symbol of a formula, with its place in the text."""

    kind: str | None
    text: str
    position: int
    is_spaced: bool = False  # a space stands before it


def tokenize(text: str) -> list[Token]:
    tokens, is_spaced = [], False
    for match in _TOKEN.finditer(text):
        kind, found = match.lastgroup, match.group()
        if kind == "number":
            found = re.sub("[−–]", "-", found)
        elif kind == "raised":
            found = found.translate(_RAISED)
        if kind != "space":
            tokens.append(Token(kind, _SPELLINGS.get(found, found), match.start(), is_spaced))
        is_spaced = kind == "space"
    return [*tokens, Token("end", "", len(text))]
