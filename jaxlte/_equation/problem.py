"""A model with its domain, boundary conditions and initial field."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import ScalarLike

from .._core import checks
from .._core.tracing import Numeric, known
from .._core.user_functions import as_pytree
from .boundaries import Boundary, Condition, Dirichlet, Face, checked_boundary, faces_of
from .bounds import is_finite, middle
from .correlation import Correlation, checked_correlation
from .custom import classical_noise, named_params
from .formula import Formula
from .grid import COORDINATES, Axis, Grid
from .gridded import Gridded
from .map_checks import check_not_a_tensor
from .models import Model, check_model
from .noise_kinds import NoiseKind
from .orientation import is_labelled
from .varying import Given, Varying, as_varying, is_number

Intervals = int | Sequence[int]


class Problem(eqx.Module):
    """du = (div(diffusivity grad u) + f(u)) dt + noise g(u) dW on a line, a box or part of a box.

    Args:
        u0: a number, a formula, a function of the coordinates in order, `Gridded` data, an array
            of values at the nodes, or such an array for each path.
        boundary: one condition, a pair in one dimension, or a dict by axis ("x") or face ("x-",
            "x+"). The default is Dirichlet at the middle of the model's bounds. Dirichlet values
            replace those of `u0`.
        length: a number, or one for each of up to three axes.
        diffusivity: a number, or a formula, function or map of the coordinates.
        mask: likewise, and true inside. Nothing flows through its walls.
        correlation: None for white noise. Else E[dW(x) dW(y)] = c(r) dt, where c is a `Matern`,
            or a formula or function in `r` with c(0) = 1.
        calculus: "ito", or with a `correlation` also "stratonovich".
    """

    model: Model
    u0: Any
    boundary: Boundary
    length: Numeric
    diffusivity: Varying
    mask: Varying | None
    correlation: Correlation | None
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        u0: Given,
        boundary: Condition | Sequence[Condition] | Mapping[str, Condition] | None = None,
        length: ScalarLike | Sequence[float] = 1.0,
        diffusivity: Given = 1.0,
        *,
        mask: Given | None = None,
        correlation: Correlation | str | None = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
    ) -> None:
        check_model(model)
        self.model = model
        self.length = checked_length(length)
        ndim = np.size(self.length)
        axes = COORDINATES[:ndim]
        self.boundary = checked_boundary(
            default_boundary(model) if boundary is None else boundary, ndim
        )
        for face in faces_in(self):
            if face.value is not None and is_number(face.value):
                checks.within(value_name(face, ndim), face.value, model.bounds)
        if ndim > 1 and not is_labelled(diffusivity) and _is_array(diffusivity):
            check_not_a_tensor(np.shape(Gridded(diffusivity).values), ndim)
        self.diffusivity = as_varying(
            "diffusivity", _as_map(diffusivity), axes, minimum=0, strict=True
        )
        self.mask = None if mask is None else as_varying("mask", _as_map(mask), axes)
        self.correlation = checked_correlation(correlation, named_params(model))
        self.calculus = _checked_calculus(calculus, correlation)
        if correlation is not None:
            check_correlatable(classical_noise(model))
        if isinstance(u0, str):
            self.u0 = Formula("u0", u0, "x", axes)
        elif isinstance(u0, Gridded) or (is_labelled(u0) and getattr(u0, "ndim", 0) == ndim > 1):
            self.u0 = as_varying("u0", u0, axes)
        elif callable(u0):
            self.u0 = as_pytree(u0, *np.zeros((ndim, *[3] * ndim)))
        else:
            self.u0 = checks.real_array("u0", u0)
            self._check_values(self.u0)

    def _check_values(self, values: Numeric) -> None:
        ndim = np.size(self.length)
        if values.ndim not in (0, ndim, ndim + 1) or values.size == 0:
            nodes = ", ".join(["nodes"] * ndim)
            raise ValueError(
                f"u0 has shape {values.shape}; give a number, ({nodes}{',' * (ndim == 1)}) or "
                f"(samples, {nodes}), and give length one number for each axis."
            )
        if known(values) is None or (values.ndim and self.mask is not None):
            return
        values = values.copy()
        for face in faces_in(self) if values.ndim else ():
            if face.kind == "dirichlet":
                replaced = np.moveaxis(values, face.axis - ndim, 0)[face.end, ...]
                replaced[np.isfinite(replaced)] = middle(self.model.bounds)
        checks.within("u0", values, self.model.bounds)


def faces_in(problem: Problem) -> list[Face]:
    return faces_of(problem.boundary, np.size(problem.length))


def is_noisy(problem: Problem) -> bool:
    return not is_number(problem.model.noise) or bool(problem.model.noise > 0)


def is_lattice(problem: Problem) -> bool:
    """White noise on more than one axis has no limit, so the grid is a part of the model."""
    return np.size(problem.length) > 1 and problem.correlation is None and is_noisy(problem)


def start_axes(problem: Problem) -> int:
    """Those of a u0 that is given at the nodes. One that suits any grid has none."""
    return 0 if callable(problem.u0) or isinstance(problem.u0, Gridded) else np.ndim(problem.u0)


def check_correlatable(kind: NoiseKind | None) -> None:
    if kind is not None and kind.reaches_bounds:
        raise ValueError(
            f"{kind} noise cannot be correlated: it counts independent births and deaths, and its "
            "g is not Lipschitz. Drop correlation, or use another g."
        )


def value_name(face: Face, ndim: int) -> str:
    side = face.name if ndim > 1 else "right" if face.end else "left"
    return f"the {side} {face.kind.title()} boundary value"


def checked_length(length: Any) -> Numeric:
    lengths = checks.real_array("length", length)
    if lengths.ndim > 1 or not 1 <= lengths.size <= 3:
        raise ValueError(f"length must be one, two or three numbers, got shape {lengths.shape}.")
    for one in lengths.reshape(-1):
        checks.number("length", one, minimum=0, strict=True)
    return lengths.reshape(()) if lengths.size == 1 else lengths


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or (eqx.is_array(value) and value.ndim > 0)


def _as_map(value: Any) -> Any:
    return Gridded(value) if _is_array(value) else value


def default_boundary(model: Model) -> Dirichlet:
    if not is_finite(model.bounds):
        raise ValueError(
            "boundary must be given when a bound is infinite, as there is no middle value; "
            "use Neumann(), Periodic() or Dirichlet(value)."
        )
    return Dirichlet(sum(model.bounds) / 2)


def _checked_calculus(calculus: str, correlation: object) -> str:
    if calculus not in ("ito", "stratonovich"):
        raise ValueError(f"calculus must be 'ito' or 'stratonovich', got {calculus!r}.")
    if calculus == "stratonovich" and correlation is None:
        raise ValueError(
            "calculus='stratonovich' needs a correlation: for white noise its correction to the "
            "drift grows without limit as the grid is refined. Give one, or use 'ito'."
        )
    return calculus


def checked_intervals(n: Intervals) -> int | tuple[int, ...]:
    if isinstance(n, list | tuple) or (isinstance(n, np.ndarray) and n.ndim == 1):
        return tuple(checks.count("n", count, minimum=2) for count in n)
    return checks.count("n", n, minimum=2)


def grid_of(problem: Problem, n: Intervals) -> Grid:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxlte.Problem(model, u0), got {problem!r:.80}.")
    faces, n = faces_in(problem), checked_intervals(n)
    counts = (n,) * (len(faces) // 2) if isinstance(n, int) else n
    if 2 * len(counts) != len(faces):
        raise ValueError(
            f"n has {len(counts)} entries, but length has {len(faces) // 2}; "
            "give each one number for each axis."
        )
    ends = zip(counts, faces[::2], faces[1::2], strict=True)
    return Grid(tuple(Axis(count, lower.kind, upper.kind) for count, lower, upper in ends))
