"""Places for the nodes of a network, near those that they are strongly joined to.

Nothing is random, so a network looks the same in every picture.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph

Places = Float[np.ndarray, "nodes 2"]

_PIVOTS = 20
# Refining takes the distances between all nodes of a part, in rounds that all parts share.
_MOST_REFINED, _ROUNDS = 300, 2000


def laid_out(rates: sparse.csr_array) -> Places:
    """Each connected part alone, and then the parts side by side."""
    lengths = sparse.csr_array(rates + rates.T)
    if lengths.nnz:
        # Where all nodes are joined, only the rates tell near from far.
        weakness = np.log(lengths.data.max()) - np.log(lengths.data)
        lengths.data = 1 + np.minimum(weakness, 12) / 3
        lengths.data /= np.median(lengths.data)
    lengths.indices, lengths.indptr = (
        x.astype(np.int32) for x in (lengths.indices, lengths.indptr)
    )
    labels = csgraph.connected_components(lengths, directed=False)[1]
    counts = np.bincount(labels)
    order = np.lexsort((labels, -counts[labels]))
    lengths, ends = lengths[order][:, order], np.cumsum(np.sort(counts)[::-1])
    rounds = min(_ROUNDS // max(int((counts > 2).sum()), 1), 200)
    parts = [
        _part(lengths[a:b, a:b], rounds) if b - a > 2 else np.outer(range(b - a), [1.0, 0.0])
        for a, b in zip([0, *ends], ends, strict=False)
    ]
    return _packed(parts)[np.argsort(order)]


def _part(lengths: sparse.csr_array, rounds: int) -> Places:
    count = lengths.shape[0]
    places = _scaled_from_pivots(lengths)
    # The leaves of a hub are alike to every pivot, so a sunflower's spiral sets them apart.
    k = np.arange(count)
    turn = k * np.pi * (3 - np.sqrt(5))
    places += 0.3 * np.sqrt((k + 1) / count)[:, None] * np.c_[np.cos(turn), np.sin(turn)]
    if count <= _MOST_REFINED:
        places = _refined(places, csgraph.shortest_path(lengths), rounds)
    places -= places.mean(axis=0)
    return places @ np.linalg.eigh(places.T @ places)[1][:, ::-1]  # the long way across


def _scaled_from_pivots(lengths: sparse.csr_array) -> Places:
    """Classical scaling of the distances from a few nodes that lie far apart."""
    rows = [csgraph.dijkstra(lengths, indices=0)]
    while len(rows) < min(_PIVOTS, lengths.shape[0]):
        rows.append(csgraph.dijkstra(lengths, indices=np.min(rows, axis=0).argmax()))
    squares = np.transpose(rows) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    directions, weights, _ = np.linalg.svd(centred, full_matrices=False)
    places = directions[:, :2] * np.sqrt(weights[:2])
    return places * np.max(rows) / np.ptp(places, axis=0).max()


def _refined(places: Places, distances: Float[np.ndarray, "nodes nodes"], rounds: int) -> Places:
    """Stress majorisation, in which near pairs count most."""
    weights = np.where(distances > 0, distances, np.inf) ** -2.0
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1)
    for _ in range(rounds):
        gaps = np.hypot(*(x[:, None] - x for x in places.T))
        pulls = weights * distances / np.maximum(gaps, 1e-9)
        places = inverse @ (pulls.sum(axis=1, keepdims=True) * places - pulls @ places)
    return places


def _packed(parts: list[Places]) -> Places:
    """In rows, from the top."""
    boxes = np.array([np.ptp(part, axis=0) + 1 for part in parts])
    width = max(boxes[:, 0].max(), np.sqrt(1.4 * boxes.prod(axis=1).sum()))
    placed, x, top, height = [], 0.0, 0.0, 0.0
    for part, (across, up) in zip(parts, boxes, strict=True):
        if x + across > width:
            x, top, height = 0.0, top - height, 0.0
        placed.append(part - (part[:, 0].min() - x, part[:, 1].max() - top))
        x, height = x + across, max(height, up)
    return np.concatenate(placed)
