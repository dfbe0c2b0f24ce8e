"""Groups of nodes with like embeddings, by which the map is coloured."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist, squareform

MOST_GROUPS = 12  # as many as colours can tell apart
NO_GROUP = -1
LEAST_SILHOUETTE = 0.25  # the usual bar, under which a clustering shows no real structure


def find_groups(vectors: NDArray[np.float64], most: int = MOST_GROUPS) -> NDArray[np.intp]:
    """Return Ward's clustering, cut where the mean silhouette is highest; all `NO_GROUP` if no cut is clear."""
    best, groups = LEAST_SILHOUETTE, np.full(len(vectors), NO_GROUP)
    if len(vectors) < 3:
        return groups
    distances = pdist(vectors)
    tree, table, rows = linkage(distances, "ward"), squareform(distances), np.arange(len(vectors))
    for count in range(2, min(most, len(vectors) - 1) + 1):
        labels = fcluster(tree, count, "maxclust") - 1
        if not labels.any():
            break
        sizes, sums = np.bincount(labels), table @ np.eye(labels.max() + 1)[labels]
        within, means = sums[rows, labels] / np.maximum(sizes[labels] - 1, 1), sums / sizes
        means[rows, labels] = np.inf
        nearest = means.min(axis=1)
        silhouette = np.mean((nearest - within) / np.maximum(np.maximum(nearest, within), 1e-300) * (sizes[labels] > 1))
        if silhouette > best:
            best, groups = silhouette, labels
    return groups


def renumbered(
    groups: NDArray[np.intp], names: Sequence[str], earlier: Mapping[str, int], most: int = MOST_GROUPS
) -> NDArray[np.intp]:
    """Give each group the number that most of its members had, so that a live map keeps its colours."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and a plain replay draws no map

    if (groups == NO_GROUP).all():
        return groups
    sizes = np.bincount(groups)
    shared = -np.outer(sizes, np.arange(1, most + 1)) / (most * len(groups) + 1)  # else the largest come first
    for group, name in zip(groups, names, strict=True):
        if earlier.get(name, NO_GROUP) != NO_GROUP:
            shared[group, earlier[name]] += 1
    return np.asarray(linear_sum_assignment(shared, maximize=True)[1][groups])
