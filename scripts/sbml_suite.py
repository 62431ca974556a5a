"""Cases of the stochastic test suite of SBML, with 10,000 paths and the other options left out.

Usage: python scripts/sbml_suite.py FOLDER

FOLDER holds N.xml for each case, and N.csv with its true means and standard deviations.
"""

from pathlib import Path

import click
import jax
import numpy as np
import pandas as pd

import jaxlte as lte

_PATHS = 10_000


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    totals = np.zeros(3, int)
    for file in sorted(folder.glob("*.xml")):
        truth = pd.read_csv(file.with_suffix(".csv"))
        options = {"t1": truth["time"].max(), "ts": truth["time"], "samples": _PATHS}
        solution = lte.simulate(lte.read_sbml(file), key=jax.random.key(0), **options)
        found = np.zeros(3, int)
        for name in (x.removesuffix("-mean") for x in truth if x.endswith("-mean")):
            draws = np.asarray(solution[name], float)[..., 0]
            mean, deviation = truth[f"{name}-mean"].to_numpy(), truth[f"{name}-sd"].to_numpy()
            is_off = abs(draws.mean(axis=0) - mean) > 3 * deviation / _PATHS**0.5
            is_wide = abs(draws.var(axis=0) - deviation**2) > 5 * deviation**2 * (2 / _PATHS) ** 0.5
            found += len(mean), is_off.sum(), is_wide.sum()
        totals += found
        law = f"{solution.settings['reaction']}, {solution.stats['steps']} steps"
        click.echo(
            "{}: {}; of {}, {} means and {} variances are off".format(file.stem, law, *found)
        )
    click.echo("In all: of {}, {} means and {} variances are off".format(*totals))


if __name__ == "__main__":
    main()
