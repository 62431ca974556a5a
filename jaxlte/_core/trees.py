"""Changing the parts of a pytree that are of one kind."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def replaced(tree: T, kind: Any, change: Callable[[Any], Any]) -> T:
    """`kind` is what `isinstance` takes."""

    def is_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: change(x) if is_kind(x) else x, tree, is_leaf=is_kind)
