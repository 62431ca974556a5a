"""Well-known problems. The first three are the paper's: [0, 1], with the ends held mid-range."""

import math as _math

from jaxtyping import ScalarLike as _ScalarLike

from ._equation import models as _models
from ._equation.boundaries import Neumann as _Neumann
from ._equation.boundaries import Periodic as _Periodic
from ._equation.custom import CustomModel as _CustomModel
from ._equation.problem import Problem
from ._equation.varying import Given as _Given

__all__ = [
    "allen_cahn",
    "contact_process",
    "fisher_kpp",
    "logistic",
    "nagumo",
    "sis",
    "stepping_stone",
    "stochastic_heat",
]


def allen_cahn(noise: _Given = 1.0) -> Problem:
    """Allen–Cahn from sin(2πx)."""
    return Problem(_models.AllenCahn(noise), "sin(2*pi*x)")


def nagumo(gamma: _ScalarLike = 0.25, noise: _Given = 1.0, *, printed_u0: bool = False) -> Problem:
    """Nagumo from sin(πx)/2 + 1/2, or with `printed_u0` from the paper's sin(πx)/2 + 1/4."""
    return Problem(_models.Nagumo(gamma, noise), _hump(printed_u0))


def sis(noise: _Given = 1.0, *, printed_u0: bool = False) -> Problem:
    """SIS from sin(πx)/2 + 1/2, or with `printed_u0` from the paper's sin(πx)/2 + 1/4."""
    return Problem(_models.SIS(noise), _hump(printed_u0))


def logistic(growth: _Given = 1.0, noise: _Given = 0.5) -> Problem:
    """A population with demographic noise that spreads from one end of [0, 32]."""
    model = _CustomModel("growth*u*(1 - u)", "sqrt(u)", (0, _math.inf), noise, {"growth": growth})
    return Problem(model, "x < 4", _Neumann(), 32.0)


def contact_process(a: _Given = 1.0, b: _Given = 1.0, noise: _Given = 1.0) -> Problem:
    """f = a u - b u² with √u noise, from u = 1 on a ring of length 32."""
    model = _CustomModel("a*u - b*u^2", "sqrt(u)", (0, _math.inf), noise, {"a": a, "b": b})
    return Problem(model, 1.0, _Periodic(), 32.0)


def stepping_stone(noise: _Given = 1.0) -> Problem:
    """A neutral allele under genetic drift, from the share 1/2 on a ring of length 32."""
    return Problem(_CustomModel("0", "sqrt(u*(1 - u))", (0, 1), noise), 0.5, _Periodic(), 32.0)


def fisher_kpp(growth: _Given = 1.0, noise: _Given = 0.5) -> Problem:
    """A favoured allele under genetic drift, which spreads from one end of [0, 32]."""
    model = _CustomModel("growth*u*(1 - u)", "sqrt(u*(1 - u))", (0, 1), noise, {"growth": growth})
    return Problem(model, "x < 4", _Neumann(), 32.0)


def stochastic_heat(noise: _Given = 1.0) -> Problem:
    """Linear noise and no drift, from u = 1 on a ring of length 1."""
    return Problem(_CustomModel("0", "u", (0, _math.inf), noise), 1.0, _Periodic())


def _hump(printed: bool) -> str:
    return "0.5*(sin(pi*x) + 0.5)" if printed else "0.5*sin(pi*x) + 0.5"
