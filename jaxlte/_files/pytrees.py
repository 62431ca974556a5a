"""Pytrees of arrays as the variables of a dataset."""

import json
import re
from typing import Any

import jax
import numpy as np
import xarray
from jaxtyping import PyTree


def tree_variables(
    trees: dict[str, PyTree], leading: tuple[str, ...], space: dict[str, int]
) -> tuple[dict[str, Any], str]:
    """Variables for some trees of one structure, and that structure as JSON.

    Each leaf starts with the dimensions `leading`. The rest are `space` if they have its sizes,
    with or without the species.
    """
    leaves, structure = jax.tree.flatten_with_path(next(iter(trees.values())))
    suffixes = [_suffix(path) for path, _ in leaves]
    if len(set(suffixes)) < len(suffixes):
        suffixes = [f"_{index}" for index in range(len(suffixes))]
    variables, known = {}, [list(space)]
    # Two numbers from a model of two species need not be one for each, so they stay unnamed.
    known += [known[0][1:]] * ("species" in space)
    for name, tree in trees.items():
        for suffix, leaf in zip(suffixes, jax.tree.leaves(tree), strict=True):
            shape = leaf.shape[len(leading) :]
            axes = [f"axis{k}{suffix}" for k in range(len(shape))]
            fits = (x for x in known if shape == tuple(space[name] for name in x))
            dims = (*leading, *next(fits, axes))
            variables[name + suffix] = dims, np.asarray(leaf)
    return variables, json.dumps(_outline(jax.tree.unflatten(structure, suffixes)))


def tree_of(dataset: xarray.Dataset, name: str) -> PyTree:
    return _fill(json.loads(dataset.attrs["structure"]), dataset, name)


def _suffix(path: tuple[Any, ...]) -> str:
    names = (jax.tree_util.keystr((key,), simple=True) for key in path)
    return "".join("_" + re.sub(r"\W", "_", name, flags=re.ASCII) for name in names)


def _outline(tree: PyTree) -> Any:
    """A pytree of names as JSON. Containers other than lists and tuples become dicts."""
    if tree is None or isinstance(tree, str):
        return tree
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline(child) for child in tree]}
    if isinstance(tree, dict):
        items = list(tree.items())
    else:
        children = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)[0]
        items = [(jax.tree_util.keystr(path, simple=True), child) for path, child in children]
    return {"dict": [[name, _outline(child)] for name, child in items]}


def _fill(outline: Any, dataset: xarray.Dataset, prefix: str) -> PyTree:
    if outline is None or isinstance(outline, str):
        return outline if outline is None else dataset[prefix + outline].data
    ((kind, children),) = outline.items()
    if kind == "dict":
        return {
            tuple(name) if isinstance(name, list) else name: _fill(child, dataset, prefix)
            for name, child in children
        }
    return (list if kind == "list" else tuple)(_fill(child, dataset, prefix) for child in children)
