"""Results as xarray datasets and NetCDF files. The format is in docs/files.md."""

import json
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray
from jaxtyping import PyTree

from .._core import checks
from .._core.atomic import PathLike, replacing
from .._ensemble.results import Estimate, Result, Solution
from .._studies.report import Convergence

FORMAT_VERSION = 1


def _attributes(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    # The plain copies are for other programs; `read` uses the JSON.
    plain = {name: v for name, v in settings.items() if isinstance(v, str | int | float)}
    return plain | {
        "format_version": FORMAT_VERSION,
        "jaxlte_version": plain.pop("version"),
        "kind": kind,
        "settings": json.dumps(settings),
    }


def to_dataset(result: Result) -> xarray.Dataset:
    checks.require_concrete("the result", result)
    if np.ndim(result.ts) != 1:
        raise ValueError("this result is a stack made by vmap; index it with jax.tree.map first.")
    variables = {"u0": (("sample", "x")[-np.ndim(result.u0) :], np.asarray(result.u0))}
    attributes = _attributes(type(result).__name__.lower(), result.settings)
    attributes["stats"] = json.dumps({name: int(value) for name, value in result.stats.items()})
    if isinstance(result, Solution):
        variables["u"] = ("sample", "t", "x"), np.asarray(result.us)
    elif isinstance(result, Estimate):
        leaves, structure = jax.tree.flatten_with_path(result.mean)
        suffixes = [_suffix(path) for path, _ in leaves]
        if len(set(suffixes)) < len(suffixes):
            suffixes = [f"_{index}" for index in range(len(suffixes))]
        attributes["structure"] = json.dumps(_outline(jax.tree.unflatten(structure, suffixes)))
        pairs = zip(leaves, jax.tree.leaves(result.stderr), strict=True)
        for suffix, ((_, mean), stderr) in zip(suffixes, pairs, strict=True):
            axes = [f"axis{k}{suffix}" for k in range(mean.ndim - 1)]
            dims = ("t", *(["x"] if mean.shape[1:] == np.shape(result.xs) else axes))
            variables["mean" + suffix] = dims, np.asarray(mean)
            variables["stderr" + suffix] = dims, np.asarray(stderr)
    coordinates = {"t": np.asarray(result.ts), "x": np.asarray(result.xs)}
    return xarray.Dataset(variables, coordinates, attributes)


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
        return outline if outline is None else dataset[prefix + outline].values
    ((kind, children),) = outline.items()
    if kind == "dict":
        return {
            tuple(name) if isinstance(name, list) else name: _fill(child, dataset, prefix)
            for name, child in children
        }
    return (list if kind == "list" else tuple)(_fill(child, dataset, prefix) for child in children)


def study_to_dataset(study: Convergence) -> xarray.Dataset:
    columns = {name: ("row", [row[name] for row in study.rows]) for name in study.rows[0]}
    return xarray.Dataset(columns, attrs=_attributes("convergence", study.settings))


def write(dataset: xarray.Dataset, path: PathLike) -> None:
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="h5netcdf")


def read(path: PathLike) -> Solution | Estimate | Convergence:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}.")
    try:
        dataset = xarray.load_dataset(file, engine="h5netcdf")
        version = int(dataset.attrs["format_version"])
        if version <= FORMAT_VERSION:
            return _from_dataset(dataset)
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a result that jaxlte saved.") from error
    raise ValueError(
        f"{path} has format version {version}, and this jaxlte reads up to {FORMAT_VERSION}; "
        "upgrade jaxlte."
    )


def _from_dataset(dataset: xarray.Dataset) -> Solution | Estimate | Convergence:
    attributes = dataset.attrs
    if attributes["kind"] == "convergence":
        columns = {str(name): column.values.tolist() for name, column in dataset.items()}
        rows = zip(*columns.values(), strict=True)
        settings = json.loads(attributes["settings"])
        return Convergence([dict(zip(columns, row, strict=True)) for row in rows], settings)
    # NumPy arrays, because JAX would cut float64 data down unless x64 is on.
    shared: dict[str, Any] = {
        "ts": dataset["t"].values,
        "xs": dataset["x"].values,
        "u0": dataset["u0"].values,
        "stats": json.loads(attributes["stats"]),
        "_settings": attributes["settings"],
    }
    if attributes["kind"] == "solution":
        return Solution(**shared, us=dataset["u"].data)
    outline = json.loads(attributes["structure"])
    return Estimate(**shared | {name: _fill(outline, dataset, name) for name in ("mean", "stderr")})
