"""Boundary-preserving simulation of du = (Δu + f(u)) dt + g(u) dW, with exact noise."""

from . import presets
from ._calls.expectation import expectation
from ._calls.first_passage import first_passage
from ._calls.gradient import gradient
from ._calls.sde import sample_sde
from ._calls.simulate import extend, observe, repeat, simulate
from ._calls.stepper import Stepper
from ._coefficients.by_path import ByPath
from ._core.version import __version__
from ._files.sbml import read_sbml
from ._maps.gridded import Gridded
from ._models.coupled import Coupled
from ._models.custom import CustomModel
from ._models.models import SIS, AllenCahn, Nagumo
from ._models.reactions import Reactions
from ._problems.boundaries import Dirichlet, Neumann, Open, Periodic, Robin
from ._problems.correlation import Matern
from ._problems.event import Event
from ._problems.movement import ByAxis
from ._problems.network import Network
from ._problems.problem import Problem
from ._resolution.warning import ResolutionWarning
from ._results.load import load, read_map
from ._results.runs import Estimate, Solution
from ._scans.scan import scan
from ._schemes.matched import Matched
from ._schemes.scheme import BatchedScheme, Scheme
from ._schemes.splitting import LTE, Strang
from ._schemes.system import discretize
from ._studies.boundary_table import boundary_table
from ._studies.calibration import calibrate
from ._studies.weak_convergence import weak_convergence
from ._tolerance.solve import solve

__all__ = [
    "LTE",
    "SIS",
    "AllenCahn",
    "BatchedScheme",
    "ByAxis",
    "ByPath",
    "Coupled",
    "CustomModel",
    "Dirichlet",
    "Estimate",
    "Event",
    "Gridded",
    "Matched",
    "Matern",
    "Nagumo",
    "Network",
    "Neumann",
    "Open",
    "Periodic",
    "Problem",
    "Reactions",
    "ResolutionWarning",
    "Robin",
    "Scheme",
    "Solution",
    "Stepper",
    "Strang",
    "__version__",
    "boundary_table",
    "calibrate",
    "discretize",
    "expectation",
    "extend",
    "first_passage",
    "gradient",
    "load",
    "observe",
    "presets",
    "read_map",
    "read_sbml",
    "repeat",
    "sample_sde",
    "scan",
    "simulate",
    "solve",
    "weak_convergence",
]
