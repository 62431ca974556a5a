"""What `gradient` and `calibrate` return."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.tables import aligned
from .._domains.parameters import Values
from .._problems.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Gradient(eqx.Module):
    """`gradient[name]` has the shape `(len(ts), *fn(u).shape, *parameter.shape)`."""

    ts: Float[Array, "times"]
    mean: Float[Array, "times *shape"]
    stderr: Float[Array, "times *shape"]
    gradient: dict[str, PyTree]
    gradient_stderr: dict[str, PyTree]


@dataclasses.dataclass(frozen=True)
class Calibration:
    """Fitted `values` with their `stderr`; `covariance` follows their flattened, sorted order."""

    problem: Problem
    values: Values
    stderr: Values
    covariance: Float[np.ndarray, "numbers numbers"]
    losses: Float[np.ndarray, "steps"]
    history: Values  # each parameter after each step

    def plot(self) -> "Figure":
        """The loss and the parameters by step, with the fit and two standard errors."""
        from .._plots.studies import plot_calibration

        trees = self.history, self.values, self.stderr
        leaves = {name: [jax.tree.leaves(tree[name]) for tree in trees] for name in self.values}
        return plot_calibration(self.losses, leaves)

    def __str__(self) -> str:
        with np.printoptions(precision=4):
            lines = [(n, f"{v!s:.200}", f"{self.stderr[n]!s:.200}") for n, v in self.values.items()]
        return aligned([("parameter", "value", "standard error"), *lines])
