"""Which columns of a table hold the names of nodes, and which their numbers."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple


class Role(NamedTuple):
    """A column that is looked for. Of its groups of words, an earlier one goes first."""

    name: str
    others: tuple[str, ...] = ()
    is_required: bool = False  # by its name, so that no other column stands in

    def columns_in(self, header: Sequence[str]) -> list[int]:
        """A whole heading, less its units, goes before a word of one, as in "from_town"."""
        if self.name in header:
            return [k for k, heading in enumerate(header) if heading == self.name]
        if self.is_required:
            return []
        headings = [_words(heading) for heading in header]
        # A short name, such as that of a species, is too easily a word of another heading.
        for is_whole in (True, False) if len(self.name) > 1 else (True,):
            for group in (self.name.lower(), *self.others):
                found = [
                    k
                    for k, words in enumerate(headings)
                    if set(words) & set(group.split()) and (len(words) == 1 or not is_whole)
                ]
                if found:
                    return found
        return []


EDGE = (
    Role("from", ("origin orig", "source src", "start", "von origen origem origine")),
    Role("to", ("destination dest", "target tgt dst sink", "end", "nach destino")),
    Role("rate", ("rates", "weight")),
)
NODE = Role("node", ("name", "town city place site patch island region", "id label"))
CODE = Role("code", ("id key fips geoid iso nuts zip postcode name",))
SIZE = Role("size", ("sizes", "population pop area volume"))


def _words(heading: str) -> list[str]:
    bare = re.sub(r"[(\[/].*", "", heading)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def end_named(title: object) -> str | None:
    """What its first such word means: a corner such as "from_to" names the rows first."""
    words = _words(str(title))
    return next((end.name for word in words for end in EDGE[:2] if end.columns_in([word])), None)


def spelled(roles: Sequence[Role]) -> str:
    return ",".join(role.name for role in roles)


def chosen_columns(header: Sequence[str], roles: Sequence[Role], where: str) -> list[int]:
    """That of each role. Roles that no heading names take the other columns, if they just fit."""
    chosen: dict[Role, int] = {}
    # The numbers come last in `roles`, and choose first: "town size" is no column of names.
    for role in reversed(roles):
        free = ["" if k in chosen.values() else heading for k, heading in enumerate(header)]
        found = role.columns_in(free)
        if len(found) > 1:
            raise ValueError(
                f"{where} is ambiguous: {header[found[0]]!r:.40} and {header[found[1]]!r:.40} "
                f"could both be the column {role.name!r}. Give that name to one alone."
            )
        if found:
            chosen[role] = found[0]
    if NODE in roles and NODE not in chosen and 0 not in chosen.values():
        chosen[NODE] = 0  # if these are not the nodes' names, the network will not know them
    lacking = [role for role in roles if role not in chosen]
    rest = [k for k in range(len(header)) if k not in chosen.values()]
    if len(rest) > len(lacking):
        # pandas and R write the numbers of the rows too.
        rest = [k for k in rest if not re.fullmatch(r"|Unnamed: \d+", header[k])]
    required = [role for role in lacking if role.is_required]
    if required or (lacking and len(rest) != len(lacking)):
        raise ValueError(
            f"{where} has no column {(required or lacking)[0].name!r} among "
            f"{', '.join(header):.120}; name its columns {spelled(roles)}."
        )
    chosen |= dict(zip(lacking, rest, strict=False))
    if roles[-1] in lacking and re.search(r"[^\W\d]", heading := header[chosen[roles[-1]]]):
        meaning = ", at which each individual moves" * (roles is EDGE)
        warnings.warn(
            f"{where}: the column {heading!r:.40} is taken as the {roles[-1].name!r}{meaning}. If "
            f"it is that, name it {roles[-1].name!r}.",
            stacklevel=1,
        )
    return [chosen[role] for role in roles]
