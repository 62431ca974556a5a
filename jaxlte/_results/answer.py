"""What `solve` returns."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .runs import Estimate

if TYPE_CHECKING:
    import xarray

_MOST_LINES = 24


class Answer(Estimate):
    """Means, each with a 95% bound on its whole `error`. `stderr` is that of the sampling alone."""

    error: PyTree[Float[Array, "times ..."]]
    converged: bool = eqx.field(static=True)  # every error is within the tolerance
    _kind: ClassVar[str] = "answer"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        trees = {"mean": self.mean, "stderr": self.stderr, "error": self.error}
        variables, attributes = self._tree_variables(trees, "t")
        return variables, attributes | {"converged": int(self.converged)}

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        from .._files.pytrees import tree_of

        added = {"error": tree_of(dataset, "error"), "converged": bool(dataset.attrs["converged"])}
        return super()._stored_fields(dataset) | added

    def __repr__(self) -> str:
        lines, settings = [], self.settings
        pairs = zip(jax.tree.leaves_with_path(self.mean), jax.tree.leaves(self.error), strict=True)
        for (path, means), errors in pairs:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            for (time, *index), mean in np.ndenumerate(np.asarray(means)):
                label = [name + f"{index or ''}", f"t = {self.ts[time]:g}" * (len(self.ts) > 1)]
                figures = _with_error(float(mean), float(np.asarray(errors)[time, *index]))
                lines.append(": ".join(filter(None, [", ".join(filter(None, label)), figures])))
                if len(lines) > _MOST_LINES:
                    break
        lines[_MOST_LINES:] = ["..."] * (len(lines) > _MOST_LINES)
        covered = "step and sampling" if settings["is_grid_given"] else "grid, step and sampling"
        space = f"{len(self.nodes):,} nodes" if self.nodes else f"n = {settings['n']}"
        verdict = "within" if self.converged else "NOT within"
        return "\n".join(
            [
                *lines,
                f"A 95% bound on the error of {covered}, {verdict} the tolerance "
                f"{settings['tolerance']:g}.",
                f"Scheme {settings['scheme']}, {space}, dt = {settings['dt']:.3g}, "
                f"{self.stats['samples']:,} paths; the finest of {len(settings['levels'])} levels"
                + (", extrapolated." if settings["is_extrapolated"] else "."),
            ]
        )

    __str__ = __repr__


def _with_error(mean: float, error: float) -> str:
    """With as many digits as the error's first two."""
    if not 0 < error < math.inf:
        return f"{mean:.6g} ± {error:g}"
    last = math.floor(math.log10(error)) - 1
    error = math.ceil(error / 10.0**last) * 10.0**last
    if -9 <= last <= 6:
        return " ± ".join(f"{round(x, -last):.{max(-last, 0)}f}" for x in (mean, error))
    digits = max(math.floor(math.log10(abs(mean) or error)) - last, 0)
    return f"{mean:.{digits}e} ± {error:.1e}"
