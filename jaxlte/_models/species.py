"""The names of species, and arguments that are given for each of them."""

import contextlib
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._core import checks
from .._core.memory import fits_in_memory
from .._formulas.formula import suggestion
from .._maps.grid import COORDINATES

Names = tuple[str, ...]

_TAKEN = (*COORDINATES, "t")
# The analysis of an equation holds arrays of species by species, for each of many states.
_BYTES_FOR_A_PAIR = 1500.0


def checked_names(species: int | Sequence[str], taken: Sequence[str] = _TAKEN) -> Names:
    """A count gives u0, u1 and so on, as a function indexes them."""
    if isinstance(species, int | numbers.Number):
        return tuple(f"u{k}" for k in range(_fitting(checks.count("species", species))))
    if isinstance(species, str) or not all(isinstance(name, str) for name in species):
        raise ValueError(f"species must be a count or a list of names, got {species!r:.80}.")
    names = tuple(map(str, species))
    _fitting(len(names))
    if not names:
        raise ValueError("there are no species; give at least one.")
    for index, name in enumerate(names):
        if name in taken:
            raise ValueError(
                f"a species cannot be called {name}, which is a coordinate; call it {name.upper()}."
            )
        if name in names[:index]:
            raise ValueError(f"the species {name} is named twice; keep one.")
    return names


def _fitting(count: int) -> int:
    remedy = "use fewer, or make places and classes the nodes of a Network"
    fits_in_memory(f"a model of {count:,} species", _BYTES_FOR_A_PAIR * count**2, remedy)
    return count


def listed(names: Sequence[str]) -> str:
    names = names if len(names) <= 8 else [*names[:3], "...", names[-1]]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def index_of(name: Any, species: Names, where: str) -> int:
    if name not in species:
        raise ValueError(
            f"{where} names {name!r}, but the species are {listed(species)}"
            f"{suggestion(str(name), species) or '.'}"
        )
    return species.index(name)


def is_for_each(value: Any, species: Names) -> bool:
    """Whether it is a dict by species, and not one by the axes or faces of a box."""
    return isinstance(value, Mapping) and (
        not value or any(key in species or str(key).rstrip("+-") not in _TAKEN for key in value)
    )


def for_each(what: str, value: Any, species: Names) -> list[Any]:
    """The value of each species, from a dict by name or one value for all."""
    if not is_for_each(value, species):
        return [value] * len(species)
    if value.keys() != set(species):
        for name in value:
            index_of(name, species, what)
        missing = [name for name in species if name not in value]
        raise ValueError(f"{what} leaves out {listed(missing)}; give every species a value.")
    return [value[name] for name in species]


def by_name(value: Any, species: Names, rank: int = 0) -> Any:
    """A list with one number, formula or pair for each species, as a dict. Else `value` itself."""
    if getattr(value, "dims", None) is not None:
        return value  # a labelled map
    if hasattr(value, "to_dict") and np.ndim(value) == 1 and set(value.index) & set(species):
        return value.to_dict()
    if isinstance(value, list | tuple):
        is_each = all(np.ndim(x) == rank or callable(x) for x in value)
    else:
        is_each = len(getattr(value, "shape", ())) == rank + 1
    return (
        dict(zip(species, value, strict=True)) if is_each and len(value) == len(species) else value
    )


@contextlib.contextmanager
def naming(name: str | None) -> Iterator[None]:
    """Adds the species to the message of an error, if it has a name."""
    try:
        yield
    except ValueError as error:
        if name is not None and error.args and not str(error).startswith("for "):
            error.args = (f"for {name}, {error}",)
        raise
