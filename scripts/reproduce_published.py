"""Set jaxlte's numbers beside published ones. docs/published.md has the sources and the results.

Scans keep checkpoints under --out, so the same command resumes after an interruption.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxlte as lte

HALF_LINE, KEY = (0, math.inf), jax.random.key(2026)


class Row(NamedTuple):
    what: str
    ours: float
    error: float  # one standard error, unless `what` says otherwise
    published: float | None


class Size(NamedTuple):
    paths: int
    longest: float  # the time for which percolation is followed
    ring: int
    repeats: int
    front_times: tuple[float, ...]
    stone_times: tuple[float, ...]


SIZES = {
    "quick": Size(400, 1000, 512, 8, (10,), (1, 4)),
    "default": Size(20_000, 4000, 4096, 8, (10, 100, 300), (1, 10, 100)),
}


def percolation(size: Size, out: Path) -> Iterator[Row]:
    """At the threshold the density is a power of t, so two decades show the same exponent."""
    model = lte.presets.contact_process(b=1, noise=math.sqrt(2)).model
    problem = lte.Problem(model, 1.0, lte.Periodic(), size.ring, diffusivity=0.25)

    def exponents(name: str, values: np.ndarray, t1: float, paths: int, seed: int) -> np.ndarray:
        options = {"n": size.ring, "t1": t1, "ts": [t1 / 100, t1 / 10, t1], "dt": 0.25}
        options |= {"samples": paths, "scheme": "matched2", "key": jax.random.fold_in(KEY, seed)}
        # The exponent is the same on any lattice and at any step. Only the threshold moves.
        with warnings.catch_warnings(action="ignore", category=lte.ResolutionWarning):
            found = lte.scan(problem, jnp.mean, {"a": values}, checkpoint=out / name, **options)
        return -np.diff(np.log10(np.maximum(np.asarray(found.mean, float), 1e-30))).T

    values = np.linspace(1.2, 3, 13)
    for stage, t1 in enumerate(size.longest * np.array([1 / 8, 1 / 2, 1])):
        early, late = exponents(f"search-{stage}", values, round(t1 / 25) * 25, 4, stage)
        # Far above the threshold the density first rises, which is no decay that quickens.
        last = np.flatnonzero(late > np.maximum(early, 0) + 0.05)[-1]
        gap, excess = values[1] - values[0], (late - early)[last:][:2]
        middle = values[last] + gap * np.interp(0, -excess, np.arange(len(excess)))
        values = values[last] + gap * np.linspace(-0.2, 1.4, 9)
    values, seeds = middle + gap * np.linspace(-0.6, 0.6, 5), range(3, 3 + size.repeats)
    found = [exponents(f"threshold-{seed}", values, size.longest, 8, seed) for seed in seeds]

    def at_threshold(parts: list[np.ndarray]) -> np.ndarray:
        early, late = (np.polyfit(values, x, 1) for x in np.mean(parts, axis=0))
        (threshold,) = np.roots(late - early)
        return np.array([threshold, np.polyval(early, threshold)])

    left_out = [at_threshold(found[:k] + found[k + 1 :]) for k in range(len(found))]
    (threshold, exponent), errors = (
        at_threshold(found),
        np.std(left_out, 0) * (len(found) - 1) ** 0.5,
    )
    yield Row("The threshold of a, on this lattice", threshold, errors[0], None)
    yield Row("The exponent of the density's decay", exponent, errors[1], 0.1595)


def fisher_front(size: Size, out: Path) -> Iterator[Row]:
    """The front's mean speed is that at which it gains mass, the integral of u (1 - u)."""
    sigma, times = 8.0, np.array(size.front_times)
    n = 2 * math.ceil(7 * times[-1] ** 0.5)
    model, length = lte.presets.fisher_kpp(noise=sigma).model, (n - 1) / sigma**2
    problem = lte.Problem(model, 1.0 * (np.arange(n) < n / 2), lte.Neumann(), length)
    options = {"n": n - 1, "t1": times[-1] / sigma**4, "ts": times / sigma**4, "key": KEY}
    found = lte.expectation(
        problem, lambda u: (u * (1 - u)).sum(), samples=size.paths, scheme="matched2", **options
    )
    for t, mean, stderr in zip(times, found.mean, found.stderr, strict=True):
        neutral = 2 * (1 - special.erfcx((t / 8) ** 0.5))
        yield Row(f"σ²V at σ⁴t = {t:g}, beside the neutral law", mean, stderr, neutral)


# By case: the rates of birth and death, X at the start, and the means and deviations at t = 50.
_SBML = {
    3: (1, 1.1, 100, {"X": (0.67379, 3.74891)}),
    4: (0.1, 0.11, 10, {"X": (6.06531, 7.079319)}),
    5: (0.1, 0.11, 10_000, {"X": (6065.307, 223.86773)}),
    7: (0.1, 0.11, 100, {"X": (60.65307, 22.38677), "Sink": (432.8163, 68.93673)}),
}


def births_and_deaths(size: Size, out: Path) -> Iterator[Row]:
    equations = """
        dX = (birth - death) X dt + sqrt(birth X) dW1 - sqrt(death X) dW2
        dSink = death X dt + sqrt(death X) dW2
    """
    bounds, paths = {"X": HALF_LINE, "Sink": (-math.inf, math.inf)}, 10 * size.paths
    for case, (birth, death, start, truths) in _SBML.items():
        model = lte.Coupled.parse(equations, bounds, {"birth": birth, "death": death})
        x0, key = (
            {"X": np.full(paths, start), "Sink": np.zeros(paths)},
            jax.random.fold_in(KEY, case),
        )
        drawn = np.asarray(lte.sample_sde(model, x0, 50, dt=0.25, key=key), float)
        for (name, (mean, deviation)), x in zip(truths.items(), drawn, strict=False):
            yield Row(f"Case {case}, the mean of {name}", x.mean(), x.std() / paths**0.5, mean)
            error = ((x - x.mean()) ** 2).std() / paths**0.5 / (2 * x.std())
            yield Row(f"Case {case}, its standard deviation", x.std(), error, deviation)


def turing_threshold(size: Size, out: Path) -> Iterator[Row]:
    """Without noise, a small wave of the critical length grows or fades."""
    a, b, spreads = 2, 3, np.linspace(7.2, 7.8, 7)
    critical = (a / (b**0.5 - 1)) ** 2
    length = 2 * math.pi * (critical / a**2) ** 0.25
    model = lte.Coupled(
        {"u": "a - (b + 1) u + u^2 v", "v": "b u - u^2 v"}, None, HALF_LINE, {"a": a, "b": b}
    )
    start = {"u": f"{a} + 0.01 cos(2 pi x / {length})", "v": b / a}
    problem = lte.Problem(model, start, lte.Periodic(), length, {"u": 1, "v": critical})

    def threshold(dt: float) -> float:
        options = {"n": 48, "t1": 20, "ts": [10, 20], "dt": dt, "samples": 1, "scheme": "strang"}
        over = {"diffusivity.v": spreads}
        waves = lte.scan(problem, lambda u: u[0, 0] - u[0, 24], over, key=KEY, **options).mean
        return np.interp(0, np.log(waves[:, 1] / waves[:, 0]), spreads)

    coarse, fine = threshold(0.01), threshold(0.005)
    what = "The diffusivity of v at the onset, ± its change at twice the step"
    yield Row(what, fine, abs(fine - coarse), critical)


def stepping_stones(size: Size, out: Path) -> Iterator[Row]:
    times = np.array(size.stone_times)
    length = 16 * math.ceil(times[-1] ** 0.5)
    problem = lte.Problem(lte.presets.stepping_stone().model, 0.5, lte.Periodic(), length)
    options = {"n": 2 * length, "t1": times[-1], "ts": times, "samples": size.paths // 5}
    found = lte.expectation(
        problem, lambda u: (2 * u * (1 - u)).mean(), scheme="matched2", key=KEY, **options
    )
    for t, mean, stderr in zip(times, found.mean, found.stderr, strict=True):
        yield Row(f"Heterozygosity at t = {t:g}", mean, stderr, special.erfcx((t / 8) ** 0.5) / 2)


PARTS: dict[str, Callable[[Size, Path], Iterator[Row]]] = {
    part.__name__: part
    for part in (percolation, fisher_front, births_and_deaths, turing_threshold, stepping_stones)
}


def shown(row: Row) -> str:
    digits = max(1 - math.floor(math.log10(row.error or 1e-4)), 0)
    published = "" if row.published is None else f"{row.published:.{digits}f}"
    return f"| {row.what} | {row.ours:.{digits}f} ± {row.error:.{digits}f} | {published} |"


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--size", type=click.Choice(list(SIZES)), default="default", help="quick is rough.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="published-results"
)
def main(names: tuple[str, ...], size: str, out: Path) -> None:
    for name in names or PARTS:
        click.echo(f"\n| {name.replace('_', ' ')} | Ours | Published |\n| --- | --- | --- |")
        try:
            for row in PARTS[name](SIZES[size], out / size):
                click.echo(shown(row))
        except ValueError as error:
            raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
