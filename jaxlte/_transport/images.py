"""A lattice kernel on a bounded grid, by the method of images."""

import numpy as np

from .._core.tracing import Numeric, namespace
from .._maps.grid import Axis
from .kernels import Kernel


def entries(
    kernel: Kernel, grid: Axis, ratio: Numeric, columns: np.ndarray, reach: int | None
) -> Numeric:
    """The propagator's entries (i, columns[i, k]). They are non-negative and rows sum to 1.

    Dirichlet ends are ordinary columns, which hold the probability of reaching that end.
    """
    xp, n = namespace(ratio), grid.n
    rows = np.arange(grid.size, dtype=np.int32)[:, None]
    period = n if grid.wraps else 2 * n
    one_way, tails = kernel.folded(ratio, period, reach)
    circle = one_way[:-1] + one_way[:0:-1]
    # Under a trace the indices are computed there too, not stored as huge constants.
    columns = xp.asarray(columns)
    direct = circle[(rows - columns) % period]
    if grid.wraps:
        return direct
    mirrored = circle[(rows + columns) % period]
    if grid.lower == "neumann":
        return (direct + mirrored) * xp.where(columns % n == 0, 0.5, 1)
    distance = abs(rows - columns)
    absorbed = tails[distance] - tails[period - distance]
    free_rows = xp.where(columns % n == 0, absorbed, direct - mirrored)
    # Each difference is non-negative but for rounding.
    return xp.where(rows % n == 0, columns == rows, xp.maximum(free_rows, 0))
