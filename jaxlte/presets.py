"""The paper's three problems, on [0, 1] with Dirichlet values at the middle of the bounds."""

from jaxtyping import ScalarLike as _ScalarLike

from ._equation import models as _models
from ._equation.problem import Problem

__all__ = ["allen_cahn", "nagumo", "sis"]


def allen_cahn(noise: _ScalarLike = 1.0) -> Problem:
    """Allen–Cahn from sin(2πx)."""
    return Problem(_models.AllenCahn(noise), "sin(2*pi*x)")


def nagumo(
    gamma: _ScalarLike = 0.25, noise: _ScalarLike = 1.0, *, printed_u0: bool = False
) -> Problem:
    """Nagumo from sin(πx)/2 + 1/2, or with `printed_u0` from the paper's sin(πx)/2 + 1/4."""
    return Problem(_models.Nagumo(gamma, noise), _hump(printed_u0))


def sis(noise: _ScalarLike = 1.0, *, printed_u0: bool = False) -> Problem:
    """SIS from sin(πx)/2 + 1/2, or with `printed_u0` from the paper's sin(πx)/2 + 1/4."""
    return Problem(_models.SIS(noise), _hump(printed_u0))


def _hump(printed: bool) -> str:
    return "0.5*(sin(pi*x) + 0.5)" if printed else "0.5*sin(pi*x) + 0.5"
