"""Random problems with independent truths, for measuring the default step and `solve`'s bound.

The truths come from SciPy, on the same nodes: they say what the steps add to the grid's own error.
"""

import functools
import math
import re
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import integrate, linalg, sparse

import jaxlte as lte

HALF_LINE, N = (0, math.inf), 64
# Below this share of its species' largest value, a value is not judged.
NEGLIGIBLE = 0.01
SPACES = "still", "pair", "network", "network", "closed", "walled", "current"


def _drawn(random, low, high):
    return float(f"{low * (high / low) ** random.random():.4g}")


def families(draw):
    """Drifts in A, B, C, t and a ground q in [-1, 1]; each with its start and its longest run."""
    a, b, c = draw(0.3, 3), draw(0.3, 3), draw(0.3, 3)
    fast, small, when = draw(3, 100), draw(0.01, 0.3), draw(0.5, 5)
    season, pulse = f"sin({draw(0.5, 10)}*t)", f"(t > {when})*(t < {when + small})"
    return {
        "logistic": ([f"{a}*A*(1 - A)"], [small], 30),
        "Allee effect": ([f"{a}*A*(1 - A)*(A - {small})"], [draw(0.4, 1)], 30),
        "sources and sinks": ([f"({a}*(q > 0) - {fast}*(q <= 0))*A"], [1], 8),
        "patches": ([f"({a}*q + {small})*A - A^2"], [c], 30),
        "inflow": ([f"{a}*(1 + q) - {fast * small}*A"], [small], 10),
        "seasons": ([f"({a} + {2 * b}*{season})*A - A^2"], [c], 30),
        "pulse": ([f"{fast}*{pulse} - {small}*A"], [small], 20),
        "cycle": ([f"{a}*A - A*B", f"A*B - {b}*B"], [2 * c, draw(0.5, 2)], 200),
        "limit cycle": (
            [f"A*(1 - A/{2 + c}) - {a}*A*B/(1 + A)", f"{a}*A*B/(1 + A) - {a * 0.4}*B"],
            [1, small],
            100,
        ),
        "epidemic": (
            [
                f"-{1 + a}*(1 + {small}*{season})*A*B",
                f"{1 + a}*(1 + {small}*{season})*A*B - B",
                "B",
            ],
            [1, small / 10, 0],
            40,
        ),
        "chain": (
            [f"{small} - {fast}*A", f"{fast}*A - {b}*B", f"{b}*B - {small}*C"],
            [1, 0, 0],
            30,
        ),
        "switch": ([f"{a}", f"-{b}*B*(A > {when})*(A < {when + c})"], [0, 1], 50),
        "peak": ([f"{a}", f"exp(-((A - {when})/{small})^2) - {small / 10}*B"], [0, 0], 50),
    }


class Case(NamedTuple):
    name: str
    problem: lte.Problem
    t1: float
    mean: np.ndarray  # of each species and node, at t1
    square: np.ndarray | None  # the mean of u², with noise
    peak: np.ndarray  # of each species, at the start or the end


class Layout(NamedTuple):
    arguments: dict
    generator: np.ndarray  # du/dt = generator @ u
    ground: np.ndarray
    profile: np.ndarray  # a factor of u0
    is_free: np.ndarray


def _network(kind, random, draw, time):
    count = {"still": 1, "pair": 2, "network": 6}[kind]
    rates = np.exp(random.uniform(-4, 1.5, (count, count))) * (1 - np.eye(count)) * draw(0.1, 3)
    rates *= (random.random(rates.shape) < 0.4) | np.roll(np.eye(count, dtype=bool), 1, axis=1)
    ground, profile = random.uniform(-1, 1, count), np.exp(random.uniform(-2, 0.3, count))
    ground[0], generator = abs(ground[0]), rates.T - np.diag(rates.sum(axis=1))
    network = {"network": lte.Network(rates / time)}
    return Layout(network, generator, ground, profile, np.ones(count, bool))


def _line(kind, random, draw, time):
    diffusivity, length = draw(1e-4, 1e-2), draw(1e-3, 1e3)
    speed = random.uniform(1, 20) * diffusivity * (kind == "current")
    x = np.arange(N + (kind != "current")) / N
    # The flux between two nodes is that of the steady solution between them.
    peclet = speed / N / diffusivity
    back = diffusivity * N**2 * (peclet / np.expm1(peclet) if speed else 1)
    forth, count = back + speed * N, len(x)
    generator = (
        forth * np.eye(count, k=-1) + back * np.eye(count, k=1) - (forth + back) * np.eye(count)
    )
    is_free, boundary = np.ones(count, bool), lte.Neumann()
    if kind == "current":
        generator[0, -1], generator[-1, 0], boundary = forth, back, lte.Periodic()
    elif kind == "closed":
        generator[0, 1] = generator[-1, -2] = 2 * back
    else:
        generator[[0, -1]], is_free[[0, -1]], boundary = 0, False, lte.Dirichlet(0)
    arguments = {
        "boundary": boundary,
        "length": length,
        "diffusivity": diffusivity * length**2 / time,
    }
    arguments |= {"velocity": speed * length / time} if speed else {}
    profile = is_free * np.exp(draw(0.1, 2) * (np.cos(2 * np.pi * (x - random.random())) - 1))
    return Layout(arguments, generator, np.sin(2 * np.pi * (x + random.random())), profile, is_free)


def case(seed, *, is_on_network=False):
    random = np.random.default_rng(seed)
    draw = functools.partial(_drawn, random)
    known = families(draw)
    family, kind = random.choice(list(known)), random.choice(SPACES[: 4 if is_on_network else None])
    drifts, start, longest = known[family]
    amount, time, t1 = draw(1e-6, 1e6), draw(1e-3, 1e3), draw(longest / 20, longest)
    layout = (_network if kind in SPACES[:4] else _line)(kind, random, draw, time)
    names, u0 = "ABC"[: len(drifts)], np.outer(start, layout.profile)
    is_affine = family in ("sources and sinks", "inflow", "pulse")
    noise = random.choice(["A", "sqrt(A)"]) if is_affine and kind in SPACES[:4] else None
    strength = draw(0.2, 1) / (t1**0.5 if noise == "A" else 1)

    def in_units(formula, per_time):
        scaled = re.sub(
            r"\b[ABC]\b", rf"(\g<0>/{amount})", re.sub(r"\bt\b", f"(t/{time})", formula)
        )
        return f"{amount / per_time}*({scaled})"

    params = {"q": lte.Gridded(layout.ground, placement="nodes")} if "q" in drifts[0] else None
    written = {name: in_units(x, time) for name, x in zip(names, drifts, strict=True)}
    g = in_units(f"{strength}*{noise or 'A'}", time**0.5)
    if len(names) == 1 and random.random() < 0.7:
        f, g = (re.sub(r"\bA\b", "u", x) for x in (written["A"], g))
        model = lte.CustomModel(f, g, HALF_LINE, noise=float(bool(noise)), params=params)
        given = amount * u0[0]
    else:
        model = lte.Coupled(written, [{"A": g}] if noise else [], HALF_LINE, params)
        given = dict(zip(names, amount * u0, strict=True))
    problem = lte.Problem(model, given, **layout.arguments)

    codes = [compile(x.replace("^", "**"), "drift", "eval") for x in drifts]

    def reaction(t, u):
        values = {"t": t, "q": layout.ground, "sin": np.sin, "exp": np.exp}
        values |= dict(zip(names, u, strict=True))
        return np.array([layout.is_free * eval(code, values) for code in codes])

    is_sharp = family in ("pulse", "switch", "peak")
    mean, square = _moments(reaction, layout, u0, t1, noise, strength, is_sharp)
    peak = np.maximum(u0.max(axis=1), mean.max(axis=1))[:, None]
    name = f"{seed}: {family}, {kind}" + f", noise {noise}" * bool(noise)
    square = None if square is None else amount**2 * square
    return Case(name, problem, time * t1, amount * mean, square, amount * peak)


def _moments(reaction, layout, u0, t1, noise, strength, is_sharp):
    """With noise the drift is affine, so the first two moments have closed equations."""
    count, generator = u0.shape[1], sparse.csr_array(layout.generator)

    def rate(t, state):
        u = state[: u0.size].reshape(u0.shape)
        change = (reaction(t, u) + (generator @ u.T).T).ravel()
        if not noise:
            return change
        products, inflow = state[count:].reshape(count, count), reaction(t, 0 * u)[0]
        half = (layout.generator + np.diag(reaction(t, 1 + 0 * u)[0] - inflow)) @ products
        half += np.outer(inflow, u[0])
        variances = strength**2 * (np.diag(products) if noise == "A" else u[0])
        return np.append(change, half + half.T + np.diag(variances))

    start = np.append(u0, np.outer(u0[0], u0[0]) if noise else [])
    method, rtol, most = ("RK45", 1e-10, 0.004) if is_sharp else ("LSODA", 1e-7, np.inf)
    end = integrate.solve_ivp(
        rate, (0, t1), start, method, [t1], rtol=rtol, atol=1e-13, max_step=most
    ).y[:, 0]
    square = np.diag(end[count:].reshape(count, count))[None] if noise else None
    return end[: u0.size].reshape(u0.shape), square


def error_of(case, **options):
    """The largest relative one that sampling does not explain, the steps, and whether it warned."""
    samples = 1 if case.square is None else 20_000
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = lte.simulate(
            case.problem, t1=case.t1, samples=samples, key=jax.random.key(0), **options
        )
    u = np.asarray(solution.us[:, 0], float).reshape(samples, *case.mean.shape)
    largest = np.maximum(case.mean.max(axis=1, keepdims=True), 0.1 * case.peak)
    is_judged, errors = case.mean > NEGLIGIBLE * largest, [0.0]
    for values, truth, power in (u, case.mean, 1), (u**2, case.square, 2):
        if truth is not None:
            misses = abs(values.mean(axis=0) - truth) - 3 * values.std(axis=0) / samples**0.5
            errors += list(misses[is_judged] / truth[is_judged] / power)
    return (
        np.nan_to_num(errors, nan=np.inf).max(),
        int(solution.stats["steps"]),
        [str(x.message) for x in caught],
    )


def is_shortened(case):
    """Whether the default step is shorter than the scheme's own."""
    solution = lte.simulate(case.problem, t1=case.t1, samples=1, key=jax.random.key(0))
    return solution.settings["dt_reason"] != "diffusion"


def fewest_steps(case, steps):
    """That stay within 3%, to a factor of 1.5."""
    while steps > 1 and error_of(case, dt=case.t1 / (fewer := int(steps / 1.5)))[0] <= 0.03:
        steps = fewer
    return steps


def solved(case, seconds=900):
    """For the last species at its largest node: whether it converged, and covers the truth."""
    truth = (case.mean if case.square is None else case.square)[-1]
    node, power = int(truth.argmax()), 1 if case.square is None else 2
    unit = float(max(truth[node], (1e-3 * case.peak[-1, 0]) ** power, 1e-30) ** (1 / power))

    def fn(u, grid):
        return (u.reshape(case.mean.shape)[-1, node] / unit) ** power

    with warnings.catch_warnings(action="ignore"):
        answer = lte.solve(
            case.problem, fn, t1=case.t1, tolerance=0.01, key=jax.random.key(0), max_seconds=seconds
        )
    return answer.converged, bool(
        abs(answer.mean[0] - truth[node] / unit**power) <= answer.error[0] + 1e-5
    )


class Habitat(NamedTuple):
    name: str
    problem: lte.Problem
    options: dict
    total: float  # at t1, on a far finer grid


def habitat(seed):
    """Growth on a stretch of each axis and decay around it. The rates of the axes add up."""
    random = np.random.default_rng(seed)
    draw = functools.partial(_drawn, random)
    ndim, kind = random.choice([1, 1, 2]), random.choice(["Neumann", "Dirichlet", "Periodic"])
    length, t1, spread = draw(1e-2, 1e4), draw(1e-2, 1e3), draw(2e-3, 0.1)
    terms, total = [], 1.0
    for axis in "xy"[:ndim]:
        width = draw(0.05, 0.6)
        left, inner, outer = random.uniform(0, 1 - width), draw(0.3, 12) / ndim, -draw(0.3, 12)
        inside = f"{left * length} < {axis} < {(left + width) * length}"
        terms.append(f"where({inside}, {inner / t1}, {outer / t1})")
        total *= length * _total_on_a_line(kind, spread, (left, left + width), inner, outer)
    rate = " + ".join(terms)
    model = lte.CustomModel(f"({rate}) u", "u", HALF_LINE, 0)
    if random.random() < 0.3:
        model = lte.Coupled({"A": f"({rate}) A", "B": f"A / {t1}"}, [], HALF_LINE)
    boundary = lte.Dirichlet(0) if kind == "Dirichlet" else getattr(lte, kind)()
    lengths, diffusivity = length if ndim == 1 else (length,) * 2, spread * length**2 / t1
    problem = lte.Problem(model, 1, boundary, lengths, diffusivity=diffusivity)
    options = {"t1": t1, "n": int(random.choice([32, 50, N, 100]))}
    return Habitat(f"{seed}: {ndim}-D, {kind}, n = {options['n']}", problem, options, total)


def _total_on_a_line(kind, spread, ends, inner, outer, count=1000):
    """From 1 everywhere, at t = 1, by cells that each have their mean rate."""
    shares = np.diff(np.clip(np.linspace(0, 1, count + 1), *ends)) * count
    links = np.eye(count, k=1) + np.eye(count, k=-1)
    links[[0, -1], [-1, 0]] = kind == "Periodic"
    losses = links.sum(axis=0)
    losses[[0, -1]] += 2 * (kind == "Dirichlet")
    rates = spread * count**2 * (links - np.diag(losses)) + np.diag(
        outer + (inner - outer) * shares
    )
    values, vectors = linalg.eigh(rates)
    return np.exp(values) @ vectors.sum(axis=0) ** 2 / count


def habitat_error(case, **options):
    """Of the total, unless that has fallen to a negligible one; and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = lte.simulate(
            case.problem, samples=1, key=jax.random.key(0), **case.options | options
        )
    cells = np.ravel(solution.cells)
    total = np.asarray(solution.us, float).reshape(-1, len(cells))[0] @ cells
    judged = max(case.total, 0.1 * NEGLIGIBLE * cells.sum())
    return abs(total - case.total) / judged, [str(x.message) for x in caught]
