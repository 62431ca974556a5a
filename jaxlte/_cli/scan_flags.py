"""The values that `jaxlte scan` goes over."""

from collections.abc import Sequence

import click
import numpy as np
from jaxtyping import Float

from .._scans.points import MOST_POINTS

Over = dict[str, Float[np.ndarray, "_"]]

_FORMS = "NAME=V,V,... or NAME=FIRST:LAST:COUNT, to which :log gives equal ratios"
_NO_PARAMS = {"noise", "u0", "diffusivity", "velocity", "correlation_length", "smoothness"}

over_option = click.option(
    "--over", multiple=True, required=True, metavar="NAME=VALUES", help=f"{_FORMS}; repeatable."
)


def checked_over(texts: Sequence[str]) -> Over:
    over: Over = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if name in over:
            raise ValueError(f"--over names {name} twice; list its values once.")
        try:
            over[name] = _values(values)
        except ValueError:
            raise ValueError(f"--over is {text!r}; write {_FORMS}.") from None
    return over


def _values(text: str) -> Float[np.ndarray, "_"]:
    if ":" not in text:
        return np.array(text.split(","), float)
    first, last, count = text.removesuffix(":log").split(":")
    is_log, ends = text.endswith(":log"), (float(first), float(last))
    if not 2 <= int(count) <= MOST_POINTS or (is_log and ends[0] * ends[1] <= 0):
        raise ValueError(text)
    return (np.geomspace if is_log else np.linspace)(*ends, int(count))


def with_scanned_params(params: Sequence[str], over: Over) -> tuple[str, ...]:
    """A parameter that is scanned needs no --param."""
    given = {text.partition("=")[0].strip() for text in params} | _NO_PARAMS
    missing = (name for name in over if name not in given and "." not in name)
    return *params, *(f"{name}={over[name][0].item()!r}" for name in missing)
