"""Values for the nodes of a network, in their order or by their names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from .._core import checks
from .._core.tracing import Numeric
from .._formulas.formula import suggestion
from .._maps.gridded import Gridded, is_map

T = TypeVar("T")
NodeNames = tuple[str, ...] | tuple[int, ...]


class ByNode(Gridded):
    """A bare array or dict in a model, which only the problem's network can give a meaning."""

    names: Sequence[Any] | None = eqx.field(static=True, repr=False, default=None)

    def __init__(self, name: str, given: Any) -> None:
        names, values = _apart(given)
        super().__init__(checks.real_array(name, values))
        self.names = names


def is_by_node(value: Any) -> bool:
    """Whether it is a row of numbers, with or without names."""
    if isinstance(value, Mapping):
        return bool(value) and all(np.ndim(x) == 0 and not is_map(x) for x in value.values())
    if (dims := getattr(value, "dims", None)) is not None:
        return dims == ("node",)
    return (
        isinstance(value, list | tuple | np.ndarray | jax.Array) and np.ndim(value) == 1
    ) or _is_series(value)


def has_names(value: Any) -> bool:
    return is_by_node(value) and _apart(value)[0] is not None


def _is_series(value: Any) -> bool:
    return hasattr(value, "index") and hasattr(value, "to_numpy") and np.ndim(value) == 1


def _apart(given: Any) -> tuple[Sequence[Any] | None, Any]:
    """The names, if there are any, and the values."""
    if isinstance(given, Mapping):
        return tuple(given), list(given.values())
    if getattr(given, "dims", None) is not None:
        return tuple(
            given["node"].values.tolist()
        ) if "node" in given.coords else None, given.values
    if _is_series(given):
        return labels_of(given.index), given
    return None, given


def labels_of(index: Any) -> Sequence[Any]:
    """A range stays one, since pandas makes it both of row numbers and of evenly spaced ids."""
    is_range = type(index).__name__ == "RangeIndex"
    return range(index.start, index.stop, index.step) if is_range else tuple(index)


def _only_counts(what: str, keys: range, names: NodeNames) -> bool:
    """Whether they are a table's row numbers, and so no names."""
    texts, numbers = list(map(str, names)), list(map(str, keys))
    if keys != range(len(keys)):
        return not any(map(str.isdecimal, texts))
    if texts != numbers and set(texts) == set(numbers):
        raise ValueError(
            f"{what} is labelled 0, 1 and so on, which may count its entries or name the nodes, "
            "and the network has those in another order. Make the labels text to match them by "
            "name, as .rename(str) does, or pass .to_numpy() to go by position."
        )
    return True


def places_among(
    wanted: Sequence[Any], names: Sequence[Any], fault: Callable[[int], str]
) -> Int[np.ndarray, "wanted"]:
    """`fault` words the error for an entry of `wanted` that is not among `names`."""
    index = {str(name): k for k, name in enumerate(names)}
    places = np.array([index.get(str(name), -1) for name in wanted], int)
    for k in np.flatnonzero(places < 0)[:1]:
        hint = suggestion(str(wanted[k]), index) if 0 < len(index) <= 10_000 else ""
        raise ValueError(fault(int(k)) + (hint or "."))
    return places


def positions_of(wanted: Sequence[Any], names: Sequence[Any], what: str) -> np.ndarray:
    """A name may also be given as its text, so 7 finds "7"."""

    def unknown(k: int) -> str:
        return f"{what} names the node {wanted[k]!r}, which the network lacks"

    return places_among(wanted, names, unknown)


def in_node_order(what: str, given: Any, names: NodeNames) -> Numeric:
    keys, values = (given.names, given.values) if isinstance(given, ByNode) else _apart(given)
    values = checks.real_array(what, values)
    if keys is None or (isinstance(keys, range) and _only_counts(what, keys, names)):
        if values.shape != (len(names),):
            raise ValueError(
                f"{what} has {values.size} values, but the network has {len(names)} nodes."
            )
        return values
    places = positions_of(keys, names, what)
    counts = np.bincount(places, minlength=len(names))
    for node in np.flatnonzero(counts != 1)[:1]:
        fault = "gives two values for" if counts[node] else "leaves out"
        raise ValueError(f"{what} {fault} the node {names[node]!r}; give one value for every node.")
    return values[np.argsort(places)]


def on_nodes(tree: T, names: NodeNames | None) -> T:
    """With a plain map for each `ByNode`. Without a network those are refused."""

    def placed(path: Any, leaf: Any) -> Any:
        if not isinstance(leaf, ByNode):
            return leaf
        what = jax.tree_util.keystr(path).lstrip(".")
        if names is None:
            raise ValueError(
                f"{what} has shape {leaf.values.shape}, which only a network can take. Give single "
                "numbers or Gridded maps, or use jax.vmap to run several values."
            )
        return Gridded(in_node_order(what, leaf, names))

    has_any = any(isinstance(x, ByNode) for x in jax.tree.leaves(tree, is_leaf=is_map))
    return jax.tree.map_with_path(placed, tree, is_leaf=is_map) if has_any else tree
