"""Boundary-preserving simulation of du = (Δu + f(u)) dt + g(u) dW, exact at every node."""

from . import presets
from ._calls.expectation import expectation
from ._calls.gradient import gradient
from ._calls.sde import sample_sde
from ._calls.simulate import repeat, simulate
from ._core.version import __version__
from ._equation.custom import CustomModel
from ._equation.grid import Dirichlet, Neumann, Periodic
from ._equation.models import SIS, AllenCahn, Nagumo
from ._equation.problem import Problem
from ._results.load import load
from ._results.runs import Estimate, Solution
from ._schemes.matched import Matched
from ._schemes.scheme import BatchedScheme, Scheme
from ._schemes.splitting import LTE, Strang
from ._schemes.system import discretize
from ._studies.boundary import boundary_table
from ._studies.calibration import calibrate
from ._studies.convergence import weak_convergence

__all__ = [
    "LTE",
    "SIS",
    "AllenCahn",
    "BatchedScheme",
    "CustomModel",
    "Dirichlet",
    "Estimate",
    "Matched",
    "Nagumo",
    "Neumann",
    "Periodic",
    "Problem",
    "Scheme",
    "Solution",
    "Strang",
    "__version__",
    "boundary_table",
    "calibrate",
    "discretize",
    "expectation",
    "gradient",
    "load",
    "presets",
    "repeat",
    "sample_sde",
    "simulate",
    "weak_convergence",
]
