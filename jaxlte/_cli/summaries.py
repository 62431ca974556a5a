"""What a command says of its result."""

from collections.abc import Iterator

import numpy as np

from .._core.tables import aligned
from .._models.species import listed
from .._results.passage import Passage
from .._results.runs import Observation, Result, Solution
from .._results.scans import Scan

# A result may exceed memory, so it is read in pieces of this many values.
_PIECE = 2**22
_MOST_LINES, _MOST_NODES = 24, 8


def summary(result: Result, seconds: float) -> str:
    settings, stats = result.settings, result.stats
    space = f"n = {settings['n']}" if result.nodes is None else f"{len(result.nodes):,} nodes"
    space = "one place" if space == "1 nodes" else space
    lines = [
        f"{settings['model']}, {settings['scheme']}, {settings['precision']}: "
        f"{stats['samples']:,} paths, {space}, {stats['steps']:,} steps to "
        f"t = {settings['t1']:g}, in {seconds:.1f} s",
        _step(result),
        *_shortened(list(_findings(result))),
    ]
    if settings["reaction"]:
        lines.append(f"Reaction: {settings['reaction']}, with {_laws(settings['noise_law'])} noise")
    if stats["trials"]:
        lines.append(f"Exact sampler: {stats['trials']:,} trials, {stats['rejections']:,} rejected")
    return "\n".join(lines)


def _laws(laws: str | None) -> str:
    """Each once, though there may be hundreds of noises."""
    return "no" if laws in (None, "none") else listed(list(dict.fromkeys(str(laws).split(", "))))


def _shortened(lines: list[str]) -> list[str]:
    hidden = len(lines) - _MOST_LINES
    return (
        [*lines[: _MOST_LINES - 1], f"... and {hidden + 1:,} more lines"] if hidden > 0 else lines
    )


def _step(result: Result) -> str:
    if isinstance(result, Scan):
        steps = dict.fromkeys(f"{dt:.4g}" for dt in (result.dt.min(), result.dt.max()))
        return f"{result.dt.size:,} points, each with those paths; dt = {' to '.join(steps)}"
    reason = result.settings.get("dt_reason")
    why = "as given" if reason == "given" else f"set by the {reason}"
    if reason == "diffusion" and result.nodes is not None and len(result.nodes) == 1:
        why = "as nothing needs a shorter one"
    return f"Step: dt = {result.settings['dt']:.4g}, {why}"


def _table(scan: Scan) -> list[str]:
    """At the last time."""
    means, errors = (
        {k: np.asarray(x)[..., -1] for k, x in y.items()} for y in (scan.mean, scan.stderr)
    )
    rows = [[*scan.over, *means]]
    for at in np.ndindex(scan.dt.shape):
        place = (f"{x[k]:.6g}" for x, k in zip(scan.over.values(), at, strict=True))
        rows.append([*place, *(f"{means[x][at]:.5g} ± {errors[x][at]:.2g}" for x in means)])
    return aligned(rows).splitlines()


def _findings(result: Result) -> Iterator[str]:
    if isinstance(result, Solution):
        yield from _ranges(result)
        yield from _by_node(result)
    if isinstance(result, Observation):
        for name, values in result.values.items():
            last = np.asarray(values[:, -1], float)
            figures = f"mean {last.mean():.4g}, standard deviation {last.std():.4g}"
            yield f"{name} at t = {float(result.ts[-1]):g}: {figures}"
    if isinstance(result, Scan):
        yield from _table(result)
    if isinstance(result, Passage):
        met, median = int(np.isfinite(result.times).sum()), result.quantile()
        middle = (
            f"the median time is {median:.4g}" if np.isfinite(median) else "too few for a median"
        )
        yield f"{met:,} of {len(result.times):,} paths met the condition; {middle}"


def _ranges(solution: Solution) -> Iterator[str]:
    bounds, us, names = solution.settings["bounds"], np.asarray(solution.us), solution.species
    is_node, count = np.ravel(solution.cells) > 0, len(names or "u")
    fields = us.reshape(-1, is_node.size)
    size = max(_PIECE // fields.shape[1], 1)
    pieces = (fields[k : k + size][:, is_node] for k in range(0, len(fields), size))
    extremes = np.concatenate([(piece.min(1), piece.max(1)) for piece in pieces], axis=1)
    for k, (least, greatest) in enumerate(np.moveaxis(extremes.reshape(2, -1, count), -1, 0)):
        lower, upper = bounds[names[k]] if names else bounds
        inside = ((least >= lower) & (greatest <= upper)).reshape(len(us), -1).all(axis=1).sum()
        yield (
            f"Saved values{f' of {names[k]}' if names else ''} run from {least.min():.4g} to "
            f"{greatest.max():.4g}; {inside:,} of {len(us):,} paths are inside "
            f"[{lower:g}, {upper:g}]"
        )


def _by_node(solution: Solution) -> Iterator[str]:
    if (nodes := solution.nodes) is None:
        return
    with np.errstate(invalid="ignore"):
        means = np.asarray(solution.us)[:, -1].mean(axis=0, dtype=float).reshape(-1, len(nodes))
    is_all = len(nodes) <= _MOST_NODES
    for name, row in zip(solution.species or ["u"], means, strict=True):
        shown = range(len(nodes)) if is_all else np.argsort(-row, kind="stable")[:_MOST_NODES]
        yield (
            f"Mean of {name} at t = {float(solution.ts[-1]):g}{', where highest' * (not is_all)}: "
            + ", ".join(f"{nodes[k]} " * (len(nodes) > 1) + f"{row[k]:.4g}" for k in shown)
        )
