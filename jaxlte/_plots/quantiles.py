"""The times, means and bands that curves are drawn from."""

import numpy as np
import xarray


def distinct_times(solution: xarray.Dataset, picture: str) -> tuple[np.ndarray, np.ndarray]:
    ts, distinct = np.unique(np.asarray(solution.t), return_index=True)
    if len(ts) < 2:
        raise ValueError(f"{picture} needs several saved times; pass ts='all' or a list.")
    return ts, distinct


def check_coverage(coverage: float) -> None:
    if not 0 < coverage <= 1:
        raise ValueError(f"coverage must be a share in (0, 1], got {coverage}.")


def mean_and_band(values: np.ndarray, coverage: float) -> tuple[np.ndarray, ...]:
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(values, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
        return values.mean(axis=0), low, high
