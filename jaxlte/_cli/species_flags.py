"""A file of equations, and options that are given for all species or by name."""

import difflib
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from .._core.text import decoded_text
from .._formulas.formula import suggestion
from .._models.species import Names, listed

_NAMED = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*)", re.S)
_MOST_BYTES = 2**22


def read_equations(name: str) -> str:
    path = Path(name).expanduser()
    if not path.exists() or path.is_dir():
        hint = "; it takes the name of a file that holds the equations" * ("=" in name)
        raise ValueError(f"--equations: there is no file {name!r:.200}{hint}.")
    with path.open("rb") as file:  # it may be a pipe, which has no size
        raw = file.read(_MOST_BYTES + 1)
    text = decoded_text(raw)
    if len(raw) > _MOST_BYTES or re.search(r"[\0-\x08]", text):
        raise ValueError(f"--equations: {name} is not a text of equations; save it as plain text.")
    if not text.strip():
        raise ValueError(
            f"--equations: {name} is empty; write a line for each species, like dS = -b S I dt."
        )
    return text


def sorted_by_name(
    option: str,
    texts: Sequence[str],
    names: Names,
    keywords: Collection[str] = (),
    kind: str = "species",
) -> tuple[list[str], dict[str, list[str]]]:
    """The texts for all, and those of the form NAME=TEXT. `keywords` may also precede a `=`."""
    general, named = [], dict[str, list[str]]()
    for text in texts:
        match = _NAMED.fullmatch(text)
        is_keyword = match and match[1] not in names and match[1].lower() in keywords
        if not (names and match) or is_keyword or os.path.exists(text):
            general.append(text)
            continue
        if match[1] not in names:
            raise ValueError(
                f"{option} names {match[1]!r}, but the {kind} are {listed(names)}"
                f"{suggestion(match[1], names) or '.'}"
            )
        named.setdefault(match[1], []).append(match[2].strip())
    return general, named


def one_each(
    option: str,
    texts: Sequence[str],
    names: Names,
    *,
    is_needed: bool = False,
    kind: str = "species",
) -> tuple[str | None, dict[str, str]]:
    """The text for those that have none of their own, and the texts by name."""
    general, named = sorted_by_name(option, texts, names, kind=kind)
    for name, words in named.items():
        if len(words) > 1:
            raise ValueError(f"{option} gives {name} twice; keep one.")
    if len(general) > 1 and names:
        raise ValueError(
            f"{option} is given twice without a name; say whose each is, as in "
            f"{option} {names[0]}={general[0]}."
        )
    if is_needed and not general and (missing := [name for name in names if name not in named]):
        raise ValueError(
            f"{option} is needed for {listed(missing)}; give it once without a name for all, or "
            f"as {option} {missing[0]}=VALUE."
        )
    return general[-1] if general else None, {name: words[0] for name, words in named.items()}


def check_parameters(given: Collection[str], known: Collection[str]) -> None:
    """A misspelt one would leave the file's own value in force."""
    for name in given:
        if name not in known:
            hint = [f". Did you mean {x!r}?" for x in difflib.get_close_matches(name, known, 1)]
            raise ValueError(
                f"--param names {name!r}, which the equations do not use{''.join(hint) or '.'}"
            )
