"""Boundary conditions, and which of them each face of a box has."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, cast, get_args

import equinox as eqx
import jax
from jaxtyping import ScalarLike

from .._coefficients.varying import Given, Params, Varying, as_unshadowed, as_wall_value
from .._core import checks
from .._core.tracing import Numeric
from .._formulas.formula import Formula
from .._maps.grid import COORDINATES, Kind


class Dirichlet(eqx.Module):
    """A fixed value: `Dirichlet(value)`, or `Dirichlet(left, right)` for an axis's two ends.

    A value is a number, or a formula or function of the coordinates and `t`. A formula may also
    read the model's `params`.
    """

    left: Varying
    right: Varying
    kind: ClassVar[Kind] = "dirichlet"

    def __init__(self, left: Given, right: Given | None = None) -> None:
        self.left = as_wall_value("Dirichlet boundary value", left)
        self.right = as_wall_value("Dirichlet boundary value", left if right is None else right)


class Neumann(eqx.Module):
    """A closed wall, which has nodes, each with half a cell.

    `inflow` is an amount that enters through it, for each unit of time and of the wall's area. It
    may vary as a Dirichlet value does.
    """

    inflow: Varying | None
    kind: ClassVar[Kind] = "neumann"

    def __init__(self, inflow: Given | None = None) -> None:
        self.inflow = None if inflow is None else as_wall_value("inflow", inflow)


class Open(eqx.Module):
    """Nothing diffuses through it, but a current carries a density out. It brings none in."""

    kind: ClassVar[str] = "open"


class Robin(eqx.Module):
    """The outward flux is `rate * (u - value)`. `value` may vary as a Dirichlet value does."""

    rate: Numeric
    value: Varying
    kind: ClassVar[Kind] = "robin"

    def __init__(self, rate: ScalarLike, value: Given = 0.0) -> None:
        self.rate = checks.number("the Robin rate", rate, minimum=0)
        self.value = as_wall_value("Robin boundary value", value)


class Periodic(eqx.Module):
    """The two ends are one point, so the axis has `n` nodes and omits the far end."""

    kind: ClassVar[Kind] = "periodic"


Condition = Dirichlet | Neumann | Open | Robin | Periodic
Boundary = Condition | dict[str, Condition]
CONDITIONS: dict[str, type[Condition]] = {kind.kind: kind for kind in get_args(Condition)}


class Face(NamedTuple):
    """One side of the box, with its boundary condition."""

    name: str
    axis: int
    end: int  # the index of its nodes on that axis
    kind: Kind
    value: Varying | None
    rate: Numeric
    inflow: Varying | None = None
    is_open: bool = False  # to a current; its kind is then "neumann"


def face_names(ndim: int) -> list[str]:
    return [axis + side for axis in COORDINATES[:ndim] for side in "-+"]


def _with_names_checked(condition: Condition, ndim: int, params: Params) -> Condition:
    name = (
        "inflow" if isinstance(condition, Neumann) else f"{condition.kind.title()} boundary value"
    )

    def is_formula(value: Any) -> bool:
        return isinstance(value, Formula)

    def checked(value: Any) -> Any:
        allowed = (*COORDINATES[:ndim], "t")
        return as_unshadowed(name, value, allowed, params) if is_formula(value) else value

    return jax.tree.map(checked, condition, is_leaf=is_formula)


def checked_boundary(boundary: Any, ndim: int, params: Params) -> Boundary:
    """One condition, or one for each face by name."""
    if isinstance(boundary, Condition):
        return _with_names_checked(boundary, ndim, params)
    if isinstance(boundary, Sequence) and not isinstance(boundary, str) and len(boundary) == 2:
        if ndim > 1:
            raise ValueError(
                "a pair of boundaries is for one dimension; give a dict by axis or face."
            )
        boundary = dict(zip(face_names(1), boundary, strict=True))
    if not isinstance(boundary, Mapping) or not all(
        isinstance(c, Condition) for c in boundary.values()
    ):
        raise ValueError(
            "boundary must be Dirichlet(value), Neumann(), Open(), Robin(rate) or Periodic(), or a "
            f"dict of them by axis or face, got {boundary!r:.80}."
        )
    names = face_names(ndim)
    faces: dict[str, Condition] = {}
    for key, condition in boundary.items():
        covered = [name for name in names if key in (name, name[0])]
        if not covered:
            raise ValueError(f"boundary names {key!r}, but the faces here are {', '.join(names)}.")
        if twice := faces.keys() & covered:
            raise ValueError(f"boundary gives the face {min(twice)} twice; keep one.")
        faces.update(dict.fromkeys(covered, _with_names_checked(condition, ndim, params)))
    if missing := [name for name in names if name not in faces]:
        raise ValueError(f"boundary leaves out the face {missing[0]}; give it a condition.")
    for axis in COORDINATES[:ndim]:
        if isinstance(faces[axis + "-"], Periodic) != isinstance(faces[axis + "+"], Periodic):
            raise ValueError(f"only one face of {axis} is periodic; make both so, or neither.")
    return faces


def faces_of(boundary: Boundary, ndim: int) -> list[Face]:
    def face(index: int, name: str) -> Face:
        condition = boundary[name] if isinstance(boundary, dict) else boundary
        value, rate = None, 0.0
        if isinstance(condition, Dirichlet):
            value = condition.right if index % 2 else condition.left
        elif isinstance(condition, Robin):
            value, rate = condition.value, condition.rate
        is_open, inflow = isinstance(condition, Open), getattr(condition, "inflow", None)
        kind = cast(Kind, "neumann" if is_open else condition.kind)
        return Face(name, index // 2, -(index % 2), kind, value, rate, inflow, is_open)

    return [face(*pair) for pair in enumerate(face_names(ndim))]
