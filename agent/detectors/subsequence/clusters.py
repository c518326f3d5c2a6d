"""SAND's model of one channel: weighted shapes that take in new ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.kernels import shapes
from tailwatch.kernels.arrays import TIE

Floats = NDArray[np.float64]

RANK = 6
"""Rows kept of a scatter matrix's square root. The whole matrix would take megabytes for each cluster."""
FACTS = 4


class Cluster(NamedTuple):
    """The scatter matrix of its aligned members is `root`.T @ `root`, and its first row lies along the centroid."""

    root: Floats
    size: float
    spread: float  # the members' mean distance to the centroid
    weight: float  # NaN until it is first weighed
    last: float  # the frame of its last member

    @property
    def centroid(self) -> Floats:
        """With a mean of 0 and a deviation of 1, or flat."""
        return np.asarray(shapes.standard(np, self.root[0]))


def update(old: list[Cluster], members: Floats, ends: Floats, k: int) -> list[Cluster]:
    """Cluster a batch's subsequences, and merge each cluster into the nearest old one or add it."""
    labels, centroids = shapes.k_shape(np, members, k)
    clusters = list(old)
    for label in np.unique(labels):
        own, last = members[labels == label], float(ends[labels == label].max())
        if old:
            apart = shapes.compare(np, centroids[label][None], np.stack([c.centroid for c in clusters[: len(old)]]))[0]
            nearest = int(apart[0].round(9).argmin())
            if apart[0, nearest] < clusters[nearest].spread + TIE:
                clusters[nearest] = _joined(clusters[nearest], own, last)
                continue
        clusters.append(_joined(Cluster(centroids[label][None] * 1e-6, 0, 0.0, np.nan, last), own, last))
    return clusters


def _joined(cluster: Cluster, members: Floats, last: float) -> Cluster:
    root = shapes.scatter_root(np, np.concatenate([cluster.root, shapes.aligned(np, members, cluster.centroid)]), RANK)
    root[0] *= -1 if root[0] @ cluster.root[0] < 0 else 1
    size = cluster.size + len(members)
    spread = (cluster.size * cluster.spread + shapes.compare(np, members, root[:1])[0].sum()) / size
    return Cluster(root, size, float(spread), cluster.weight, last)


def _rescaled(values: Floats) -> Floats:
    span = np.ptp(values)
    return 1 + (values - values.min()) / span if span > TIE else np.ones(len(values))


def weigh(clusters: list[Cluster], frame: int, batch: int, alpha: float, most: int) -> list[Cluster]:
    """New weights, which sum to 1. Only the `most` heaviest clusters are kept."""
    centroids = np.stack([cluster.centroid for cluster in clusters])
    sizes, _, before, last = np.array([cluster[1:] for cluster in clusters]).T
    weights = _rescaled(sizes) ** 2 / _rescaled(shapes.compare(np, centroids, centroids)[0].sum(axis=1))
    weights /= np.maximum((frame - last) / batch, 1.0)
    weights /= weights.sum()
    weights = np.where(np.isnan(before), weights, (1 - alpha) * before + alpha * weights)
    kept = np.sort(np.argsort(-weights.round(9), kind="stable")[:most])
    return [clusters[k]._replace(weight=weights[k] / weights[kept].sum()) for k in kept]
