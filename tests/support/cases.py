"""Reference cases, with their coefficients written again in NumPy."""

import json
from pathlib import Path

import numpy as np

import jaxlte as lte
from jaxlte._analysis.analyse import analyse
from jaxlte._analysis.scope import Scope

DATA = Path(__file__).parents[1] / "data"
SDE_ROWS = json.loads((DATA / "sde_moments.json").read_text())
SCHEME_ROWS = json.loads((DATA / "scheme_n3.json").read_text())

_CUSTOM = {
    "sin(pi*u)": (lambda u: np.sin(np.pi * u) * (0.5 - u), lambda u: np.sin(np.pi * u)),
    "(u + 2)*(1 - u)*(1 + u**2/4)/2": (
        lambda u: (u + 2) * (1 - u) * np.cos(u) / 2,
        lambda u: (u + 2) * (1 - u) * (1 + u**2 / 4) / 2,
    ),
    "4*u**2*(1 - u)**2": (
        lambda u: 6 * u**2 * (1 - u) ** 2 * (u - 0.3),
        lambda u: 4 * u**2 * (1 - u) ** 2,
    ),
}


def coefficients(row):
    """f, g and the bounds."""
    match row["model"]:
        case "AllenCahn":
            return lambda u: u - u**3, lambda u: 1 - u**2, (-1, 1)
        case "Nagumo":
            return lambda u: u * (1 - u) * (u - row["gamma"]), lambda u: u * (1 - u), (0, 1)
        case "SIS":
            return lambda u: u * (1 - u), lambda u: u * (1 - u), (0, 1)
    return *_CUSTOM[row["diffusion"]], row["bounds"]


def model_of(row):
    names = ("noise", "gamma", "drift", "diffusion", "bounds")
    return getattr(lte, row["model"])(**{name: row[name] for name in names if name in row})


def options_of(row):
    return {"n": 3, "dt": row["dt"], "t1": row["dt"] * row["steps"], "scheme": row["scheme"]}


def label(row):
    return f"{row['model']}-{row['noise']}-{row.get('scheme', row.get('x0'))}"


def observable(u):
    return u[1] ** 2 + u[2]


def laplacian_matrix(n, kind):
    size = n if kind == "periodic" else n + 1
    if kind == "periodic":
        return np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1) - 2 * np.eye(n)
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    matrix[0, 1] = matrix[-1, -2] = 2
    if kind == "dirichlet":
        matrix[[0, -1]] = 0
    return matrix


BOUNDARIES = {
    "dirichlet": lte.Dirichlet(0.0, 0.8),
    "neumann": lte.Neumann(),
    "periodic": lte.Periodic(),
}


def analysis_of(model, u0=0.5):
    return analyse(model, Scope([np.asarray(u0)[..., None]], (0.0, 1.0), [], np.ones(1, bool))).sde


def noise_law(split_reaction):
    return split_reaction.noises.noises[0].movers[0].law
