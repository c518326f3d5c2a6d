"""Algorithm 1: typical behaviour as a density over the first two principal components of the features."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailwatch.kernels import density, two_sample
from tailwatch.kernels.arrays import TINY, Array, Namespace, at_once, quantile
from tailwatch.kernels.backend import Backend
from tailwatch.kernels.features import NAMES

MAX_KERNELS = 2048
_MAX_TESTED = 400
_TILE_VALUES = 1 << 16
_FARTHEST = 1e12  # readings are clipped at this many typical deviations

_SQUARES = [NAMES.index(name) for name in ("variance", "vchange", "fano", "moment3")]
_FOURTH_POWERS = [NAMES.index(name) for name in ("lumpiness", "spikiness")]
_EXTREMES = slice(NAMES.index("minimum"), NAMES.index("maximum") + 1)
_HIGH_LOW, _CURVATURE = NAMES.index("high_low"), NAMES.index("curvature")


@dataclass
class Fit:
    """Everything that defines a plane, as host arrays."""

    units: NDArray[np.float64]  # origin and scale of the readings
    tame: NDArray[np.bool_]
    centre: NDArray[np.float64]
    axes: NDArray[np.float64]  # features x 2: scaling and projection, in units of the kernel's bandwidth
    points: NDArray[np.float64]  # the kernels' centres


class Plane:
    """Scores windows by how improbable their place in the plane is."""

    def __init__(self, fit: Fit, backend: Backend) -> None:
        self.fit, self._backend = fit, backend
        self._points, self._centre, self._axes = map(backend.xp.asarray, (fit.points, fit.centre, fit.axes))
        self._known = self._points[_sample(backend.xp, self._points[:, 0], _MAX_TESTED)]
        self._density = density.GridDensity(backend.xp, self._points, backend.log_kernel_sum)
        self._bandwidth = _bandwidth(len(fit.points))

    @classmethod
    def learn(cls, series: Array, backend: Backend, tame: bool) -> "Plane":
        """Fit to frames x series of typical behaviour, none of them constant."""
        from sklearn.decomposition import PCA
        from sklearn.preprocessing import StandardScaler

        xp = backend.xp
        # Measuring from the lowest reading makes the ratio features stable, and blind to a change of unit.
        origin = float(series.min()) if tame else 0.0
        units = np.array([origin, float(quantile(xp, backend.moments(series)[1], 0.5))])
        raw = _raw_features(series, units, backend)
        features = backend.to_host(_tamed(xp, raw) if tame else raw).T
        scaler = StandardScaler().fit(features)
        # A feature that differs only by rounding says nothing.
        weight = np.where(np.sqrt(scaler.var_) > 1e-6 * (1 + np.abs(scaler.mean_)), 1 / scaler.scale_, 0.0)
        scaled = (features - scaler.mean_) * weight
        with np.errstate(invalid="ignore"):  # identical series have no variance to explain
            pca = PCA(n_components=2, svd_solver="full").fit(scaled)
        spread = np.sqrt(np.maximum(pca.explained_variance_, 1e-2))
        if tame:  # Silverman's robust scale, or the edge of an event would widen the kernel
            low, high = np.quantile(pca.transform(scaled), [0.25, 0.75], axis=0)
            spread = np.clip((high - low) / 1.349, spread / 10, spread)
        kernels = min(len(features), MAX_KERNELS)
        axes = weight[:, None] * pca.components_.T / spread / _bandwidth(kernels)
        chosen = np.sort(_sample(np, features[:, _CURVATURE], kernels))
        points = (features[chosen] - scaler.mean_) @ axes
        return cls(Fit(units, np.array(tame), scaler.mean_, axes, points), backend)

    def project(self, series: Array) -> tuple[Array, Array]:
        """Series x 2 in the plane, and the raw features x series."""
        xp, fit = self._backend.xp, self.fit
        raw = _raw_features(series, fit.units, self._backend)
        features = _tamed(xp, raw) if fit.tame else raw
        return (self._axes.T @ (features - self._centre[:, None])).T, raw

    def psi(self, points: Array) -> Array:
        """The paper's score of points in the plane."""
        return density.psi(self._backend.xp, self._density(points), len(self._points), self._bandwidth)

    def left_out_psi(self) -> Array:
        """The score of each training series, as if it had not been trained on."""
        sums = self._backend.log_kernel_sum(self._points, self._points, True)
        return density.psi(self._backend.xp, sums, len(self._points) - 1, self._bandwidth)

    def simulated_psi(self, draws: int) -> Array:
        """Scores of draws from the density itself, always the same ones."""
        noise = self._backend.xp.asarray(np.random.default_rng(0).normal(size=(draws, 2)))
        return self.psi(self._points[self._backend.xp.arange(draws) % len(self._points)] + noise)

    def drift_p(self, points: Array, raw: Array, chosen: Array) -> float:
        """Algorithm 3's p-value: could the `chosen` of these points come from the training density?"""
        xp = self._backend.xp
        new = points[chosen[_sample(xp, raw[_CURVATURE][chosen], _MAX_TESTED)]]
        return two_sample.whitened_p(xp, self._known, new, self._backend.pair_sums)

    def state(self) -> dict[str, NDArray[Any]]:
        """The fit, for `Fit(**state)`."""
        return {field.name: getattr(self.fit, field.name).copy() for field in fields(Fit)}


def _bandwidth(kernels: int) -> float:
    """The normal-reference rule in two dimensions, for unit variance."""
    return math.pow(kernels, -1 / 6)


def _sample(xp: Namespace, key: Array, most: int) -> Array:
    """At most `most` indices, evenly spaced in the order of `key`, so the channels' order plays no part."""
    count = min(most, len(key))
    return xp.argsort(key)[(2 * xp.arange(count) + 1) * len(key) // (2 * count)]


def _raw_features(series: Array, units: NDArray[np.float64], backend: Backend) -> Array:
    xp, (origin, scale), parts = backend.xp, units.tolist(), []
    width = max(at_once(xp, _TILE_VALUES) // len(series) // 64, 1) * 64
    for first in range(0, series.shape[1], width):
        tile = series[:, first : first + width] - origin
        tile *= 1 / max(scale, TINY)
        with np.errstate(over="ignore", invalid="ignore"):
            found = backend.window_features(tile)
        if not float(xp.abs(found[_EXTREMES]).max()) <= _FARTHEST:
            found = backend.window_features(xp.clip(tile, -_FARTHEST, _FARTHEST))
        parts.append(found)
    return xp.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]


def _tamed(xp: Namespace, raw: Array) -> Array:
    """Bring the features that grow as a power of the noise back to its first power."""
    out = raw.copy()
    for row in _SQUARES:
        xp.copysign(xp.sqrt(xp.abs(raw[row])), raw[row], out=out[row])
    for row in _FOURTH_POWERS:
        xp.sqrt(xp.sqrt(xp.abs(raw[row])), out=out[row])
    xp.log(raw[_HIGH_LOW], out=out[_HIGH_LOW])
    return out
