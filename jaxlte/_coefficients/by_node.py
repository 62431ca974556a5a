"""Values for the nodes of a network, in their order or by their names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from .._core import checks
from .._core.tracing import Numeric
from .._formulas.formula import suggestion
from .._maps.gridded import Gridded, changed, is_map, maps_in
from .._maps.labels import is_pandas, labels_of, names_along, row_times

T = TypeVar("T")
NodeNames = tuple[str, ...] | tuple[int, ...]

_TABLES = (
    "A table in time has a row for each time and a column for each node; for all nodes alike, "
    "give Gridded(series)."
)


class ByNode(Gridded):
    """A bare array, dict or table in a model, which only a network can give a meaning."""

    def __init__(self, name: str, given: Any) -> None:
        names, values = _apart(given)
        array = checks.real_array(name, values)
        super().__init__(array if array.ndim == 1 else given)
        if array.ndim == 1 and names is not None:
            self.labels = (names,)


def is_by_node(value: Any) -> bool:
    """Whether it is a row of numbers, with or without names, or a table of such rows."""
    if isinstance(value, Mapping):
        return bool(value) and all(np.ndim(x) == 0 and not is_map(x) for x in value.values())
    if (dims := getattr(value, "dims", None)) is not None:
        return dims == ("node",)
    return (
        isinstance(value, list | tuple | np.ndarray | jax.Array) and np.ndim(value) == 1
    ) or is_pandas(value)


def has_names(value: Any) -> bool:
    return is_by_node(value) and _apart(value)[0] is not None


def _apart(given: Any) -> tuple[Sequence[Any] | None, Any]:
    """The names, if there are any, and the values."""
    if isinstance(given, Mapping):
        return tuple(given), list(given.values())
    if getattr(given, "dims", None) is not None:
        return names_along(given, given.dims[-1]), given.values
    if is_pandas(given):
        return labels_of(given.axes[-1]), given
    if is_map(given):
        return given.labels[-1] if given.labels else None, given.values
    return None, given


def _only_counts(what: str, keys: range, names: NodeNames) -> bool:
    """Whether they are a table's row numbers, and so no names."""
    texts, numbers = list(map(str, names)), list(map(str, keys))
    if keys != range(len(keys)):
        return not any(map(str.isdecimal, texts))
    if texts != numbers and set(texts) == set(numbers):
        raise ValueError(
            f"{what} is labelled 0, 1 and so on, which may count its entries or name the nodes, "
            "and the network has those in another order. Make the labels text to match them by "
            "name, as .rename(str) does for a Series, or pass .to_numpy() to go by position."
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
    keys, values = _apart(given)
    values = checks.real_array(what, values)
    # A map may have a row for each time, and a start one for each path.
    if values.ndim > 1 and (keys is None or not (is_map(given) or what == "u0")):
        raise ValueError(f"{what} has shape {values.shape}; give one value for each node.")
    if keys is None or (isinstance(keys, range) and _only_counts(what, keys, names)):
        if values.shape[-1:] != (len(names),):
            raise ValueError(
                f"{what} has {values.shape[-1]} values, but the network has {len(names)} nodes."
            )
        return values
    places = positions_of(keys, names, what)
    counts = np.bincount(places, minlength=len(names))
    for node in np.flatnonzero(counts != 1)[:1]:
        fault = "gives two values for" if counts[node] else "leaves out"
        raise ValueError(f"{what} {fault} the node {names[node]!r}; give one value for every node.")
    return values[..., np.argsort(places)]


def on_nodes(tree: T, names: NodeNames | None) -> T:
    """With its labelled maps in the order of the nodes. A `ByNode` needs a network."""

    def placed(path: Any, leaf: Any) -> Any:
        if not _awaits_nodes(leaf):
            return leaf
        what = jax.tree_util.keystr(path).lstrip(".")
        if names is None and isinstance(leaf, ByNode):
            raise ValueError(
                f"{what} has shape {leaf.values.shape}, which only a network can take. Give single "
                "numbers or Gridded maps. For several values use ByPath, scan or jax.vmap."
            )
        if names is None:
            return changed(leaf, labels=())
        try:
            values = in_node_order(what, leaf, names)
        except ValueError as error:
            raise ValueError(f"{error} {_TABLES}") from None
        times = leaf.times if leaf.ndim == 1 else row_times(what, leaf.labels[0])
        ordered = Gridded(values, times, classes=leaf.classes, hold=leaf.hold)
        return changed(ordered, time_units=leaf.time_units)

    has_any = any(map(_awaits_nodes, maps_in(tree)))
    return jax.tree.map_with_path(placed, tree, is_leaf=is_map) if has_any else tree


def _awaits_nodes(leaf: Any) -> bool:
    return isinstance(leaf, ByNode) or (is_map(leaf) and bool(leaf.labels))
