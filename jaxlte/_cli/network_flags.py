"""A network from its files, and values for its nodes."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._coefficients.by_node import NodeNames, positions_of
from .._models.species import Names, for_each, listed, naming
from .._problems.headings import Role
from .._problems.network import Network
from .._problems.node_files import IsMatrix
from .._problems.node_tables import read_by_node
from .flags import stacked
from .value_flags import existing_file

network_options = stacked(
    click.option(
        "--network",
        metavar="FILE",
        help="A table of from,to,rate or a matrix, in place of a box. --u0, --diffusivity and "
        "--param then also take NODE=NUMBER, repeatably, and they and --noise a table of names and "
        "values.",
    ),
    click.option("--sizes", help="Of its nodes: a number, or FILE[:NAMES,SIZES], a table."),
    click.option("--undirected", is_flag=True, help="Each of its edges goes both ways."),
)


def network_from(file: str | None, sizes: str | None, undirected: bool) -> Network | None:
    if file is None:
        if sizes is not None or undirected:
            raise ValueError("--sizes and --undirected describe --network; add it, or drop them.")
        return None
    number = _number("1" if sizes is None else sizes)
    given = sizes if number is None else number
    try:
        return Network.from_edges(file, given, not undirected)
    except IsMatrix:
        if undirected:
            raise ValueError(f"{file} is a matrix, with both ways; drop --undirected.") from None
    return Network(file, given)


def refuse_grid_options(**given: Any) -> None:
    """`--n` and `--fixed-n` belong to the commands, and the first has a default."""
    if (context := click.get_current_context(silent=True)) is not None:
        typed = click.core.ParameterSource.COMMANDLINE
        given |= {name: context.get_parameter_source(name) == typed for name in ("n", "fixed_n")}
    for name in filter(given.get, given):
        raise ValueError(f"--{name.replace('_', '-')} has no meaning on a network; drop it.")


def by_species_and_node(
    option: str, texts: Sequence[str], species: Names, nodes: NodeNames, default: Any
) -> Any:
    """From [SPECIES=][NODE=]VALUE. What is said of a species goes before what is said of all."""
    if not species:
        return by_node(option, texts, nodes, option.lstrip("-"), default)
    general, named = [], {name: list[str]() for name in species}
    for text in texts:
        name, sign, rest = text.partition("=")
        if sign and name.strip() in named:
            named[name.strip()].append(rest.strip())
        else:
            general.append(text)
    each = {}
    for name, fallback in zip(species, for_each(option, default, species), strict=True):
        with naming(name):
            # A file for all need not have a column for a species that has its own value.
            is_replaced = any(_number(text) is not None for text in named[name])
            layers = [named[name]] if is_replaced else [general, named[name]]
            each[name] = _layered(option, layers, nodes, name, fallback)
    return each


def by_node(
    option: str, texts: Sequence[str], nodes: NodeNames, column: str, default: Any = None
) -> Any:
    """NODE=NUMBER goes before a file, and that before a number or formula for all."""
    return _layered(option, [texts], nodes, column, default)


def _layered(
    option: str, layers: Sequence[Sequence[str]], nodes: NodeNames, column: str, rest: Any
) -> Any:
    by_node: dict[int, float] = {}
    for texts in layers:
        plain, filed, typed = list[str](), dict[int, float](), dict[int, float]()
        for text in texts:
            name, sign, value = text.rpartition("=")
            if found := _column_of_file(option, text, column):
                filed |= dict(zip(*read_by_node(*found, nodes), strict=True))
            elif sign and not name.endswith(tuple("<>=!")):
                if (number := _number(value)) is None:
                    raise ValueError(f"{option} is {text!r}; give that node a number.")
                if (node := int(positions_of([name.strip()], nodes, option)[0])) in typed:
                    raise ValueError(f"{option} gives {name.strip()} twice; keep one.")
                typed[node] = number
            else:
                plain.append(text)
        if len(plain) > 1:
            raise ValueError(f"{option} is given twice for all nodes; keep one.")
        for text in plain:
            rest = text if _number(text) is None else _number(text)
        by_node |= filed | typed
    if not by_node and rest is not None:
        return rest
    values = np.full(len(nodes), np.nan)
    values[:] = np.nan if rest is None or isinstance(rest, str) or callable(rest) else rest
    values[list(by_node)] = list(by_node.values())
    if missing := [str(nodes[k]) for k in np.flatnonzero(np.isnan(values))]:
        raise ValueError(
            f"{option} is needed for the node{'s' * (len(missing) > 1)} {listed(missing)}; give "
            f"{option} also a number without a node's name, which serves the rest."
        )
    return values


def _column_of_file(option: str, text: str, column: str) -> tuple[Path, Role] | None:
    """FILE, FILE:COLUMN or FILE:NAMES,COLUMN."""
    stem = text.rpartition(":")[0]
    if stem and os.path.exists(os.path.expanduser(stem)):
        return Path(text), Role(column)
    is_typed = "=" in text and not os.path.exists(text)
    if is_typed or _number(text) is not None or not (path := existing_file(option, stem or text)):
        return None
    if path.suffix == ".nc":
        raise ValueError(
            f"{option} takes a CSV file on a network; to go on from a result, use jaxlte extend."
        )
    return path, Role(column, ("value",))


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
