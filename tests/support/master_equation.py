"""The law of a few individuals, from the generator of their Markov chain."""

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply


def law(jumps, start, t, most=10**5):
    """The states and their chances. `jumps(state)` gives pairs of a rate and the next state."""
    states, index, entries = [tuple(start)], {tuple(start): 0}, []
    for k, state in enumerate(states):
        for rate, after in jumps(state):
            if rate > 0 and (after in index or len(states) < most):
                if after not in index:
                    index[after] = len(states)
                    states.append(after)
                entries += [(rate, index[after], k), (-rate, k, k)]
    rates, rows, columns = np.transpose(entries)
    generator = sparse.csr_array(
        (rates, (rows.astype(int), columns.astype(int))), (len(states),) * 2
    )
    return np.array(states), expm_multiply(t * generator, 1.0 * (np.arange(len(states)) == 0))


def fit_score(draws, values, chances):
    """Pearson's statistic in standard errors, with rare values joined to their neighbours."""
    order = np.argsort(values)
    values, totals = np.asarray(values)[order], np.cumsum(np.asarray(chances)[order])
    wanted = np.linspace(0, 1, 40)[1:-1]
    tails = np.array([20, 200]) / np.size(draws)
    edges = np.unique(values[np.searchsorted(totals, np.r_[tails, wanted, 1 - tails])])
    below = totals[np.searchsorted(values, edges, "right") - 1]
    is_inner = below < 1 - 10 / np.size(draws)
    expected = np.size(draws) * np.diff(np.r_[0, below[is_inner], 1])
    seen = np.bincount(np.searchsorted(edges[is_inner], np.ravel(draws)), minlength=len(expected))
    return stats.norm.isf(stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1))


def score_against(draws, distribution):
    """The same for a frozen law of SciPy's."""
    spread = 9 * distribution.std() + 30
    values = np.arange(int(max(distribution.mean() - spread, 0)), int(distribution.mean() + spread))
    return fit_score(draws, values, distribution.pmf(values))
