"""Well-known problems. The first three are the paper's: [0, 1], with the ends held mid-range."""

import math as _math
from typing import Any as _Any

from jaxtyping import ScalarLike as _ScalarLike

from ._coefficients.varying import Given as _Given
from ._models import models as _models
from ._models.coupled import Coupled as _Coupled
from ._models.custom import CustomModel as _CustomModel
from ._problems.boundaries import Neumann as _Neumann
from ._problems.boundaries import Open as _Open
from ._problems.boundaries import Periodic as _Periodic
from ._problems.network import Network as _Network
from ._problems.problem import Problem

__all__ = [
    "allen_cahn",
    "brusselator",
    "contact_process",
    "fisher_kpp",
    "logistic",
    "nagumo",
    "predator_prey",
    "river",
    "sir",
    "sis",
    "stepping_stone",
    "stochastic_heat",
    "three_alleles",
    "towns",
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


def sir(b: _Given = 2.0, g: _Given = 1.0, noise: _Given = 0.05) -> Problem:
    """An epidemic wave on [0, 32] in which only the infected move.

    `noise` is 1 / √N, where N is the number of people for each unit of length.
    """
    equations = """
        dS = -b S I dt - sqrt(b S I) dW1
        dI = (b S I - g I) dt + sqrt(b S I) dW1 + sqrt(g I) dW2
    """
    model = _Coupled.parse(equations, (0, _math.inf), {"b": b, "g": g}, noise=noise)
    return Problem(model, {"S": 1.0, "I": "0.1(x < 4)"}, _Neumann(), 32.0, {"S": 0.0, "I": 1.0})


def predator_prey(attack: _Given = 3.0, death: _Given = 0.5, noise: _Given = 0.5) -> Problem:
    """Logistic prey and their predators on a ring of length 32. Either can die out in places."""
    equations = """
        dprey = prey (1 - prey - attack predators) dt + sqrt(prey) dW1
        dpredators = predators (attack prey - death) dt + sqrt(predators) dW2
    """
    model = _Coupled.parse(
        equations, (0, _math.inf), {"attack": attack, "death": death}, noise=noise
    )
    return Problem(model, {"prey": 0.5, "predators": 0.2}, _Periodic(), 32.0)


def brusselator(a: _Given = 2.0, b: _Given = 3.0, noise: _Given = 0.02) -> Problem:
    """A Turing pattern on a ring of length 32, from the flat state of the default a and b."""
    equations = """
        du = (a - (b + 1) u + u^2 v) dt + u dW1
        dv = (b u - u^2 v) dt + v dW2
    """
    model = _Coupled.parse(equations, (0, _math.inf), {"a": a, "b": b}, noise=noise)
    return Problem(model, {"u": 2.0, "v": 1.5}, _Periodic(), 32.0, {"u": 1.0, "v": 10.0})


def three_alleles(growth: _Given = 1.0, noise: _Given = 0.5) -> Problem:
    """Three neutral alleles under genetic drift, which spread together from one end of [0, 32]."""
    equations = """
        dA = growth A (1 - A - B - C) dt - sqrt(A B) dW1 - sqrt(A C) dW2
        dB = growth B (1 - A - B - C) dt + sqrt(A B) dW1 - sqrt(B C) dW3
        dC = growth C (1 - A - B - C) dt + sqrt(A C) dW2 + sqrt(B C) dW3
    """
    model = _Coupled.parse(equations, (0, 1), {"growth": growth}, noise=noise)
    return Problem(model, "(x < 4)/3", _Neumann(), 32.0)


def river(growth: _Given = 1.0, speed: _Given = 1.0, noise: _Given = 0.3) -> Problem:
    """A population in a stream along [0, 32], which is closed above and carries it out below.

    It can spread upstream only while `speed` is below 2 √growth.
    """
    model = logistic(growth, noise).model
    return Problem(model, "abs(x - 24) < 2", (_Neumann(), _Open()), 32.0, velocity=speed)


def towns(b: _Given = 2.0, g: _Given = 1.0, noise: _Given = 1.0) -> Problem:
    """An epidemic that starts with 20 cases in one of eight made-up towns.

    S and I are shares of each town's people, so `noise` = 1 is the chance of single infections.
    """
    people = {"Port": 2e4, "City": 9e4, "Mill": 8e3, "Ford": 1.5e4}
    people |= {"Spa": 5e3, "Market": 3e4, "Mine": 6e3, "Fell": 2e3}
    # As many travel each way in a unit of time, so every town keeps its size.
    travellers = {("Port", "City"): 200, ("City", "Mill"): 80, ("City", "Ford"): 100}
    travellers |= {("Mill", "Ford"): 20, ("City", "Spa"): 20, ("Ford", "Market"): 60}
    travellers |= {("Market", "Mine"): 30, ("Market", "Fell"): 10, ("Mine", "Fell"): 5}
    edges = [
        (source, target, count / people[source])
        for pair, count in travellers.items()
        for source, target in (pair, pair[::-1])
    ]
    cases = dict.fromkeys(people, 0.0) | {"Port": 20 / people["Port"]}
    network = _Network.from_edges(edges, people)
    starts: dict[str, _Any] = {"S": 1.0, "I": cases}
    return Problem(sir(b, g, noise).model, starts, network=network)


def _hump(printed: bool) -> str:
    return "0.5*(sin(pi*x) + 0.5)" if printed else "0.5*sin(pi*x) + 0.5"
