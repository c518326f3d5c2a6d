"""What a report shows of `oddstream`: the plane at its strangest window, and the p-values of the drift test."""

import math
from typing import Any

import numpy as np

from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend

from .look import Look
from .plane import Plane

_MOST_TESTS, _MOST_POINTS = 2000, 5000
_GRID = 128
_LINEAR = 10.0  # bandwidths from the middle, beyond which the axes turn logarithmic


class Portrait:
    """Its memory is bounded: of neighbouring tests in a long run it keeps the lowest."""

    def __init__(self, backend: Backend, level: float) -> None:
        self._backend, self._level = backend, level
        self._tests: list[tuple[float, int]] = []
        self._stride, self._count = 1, 0
        self._flagged = 0
        self._kept: tuple[int, Plane, Array, Look, Array] | None = None

    def tested(self, frame: int, p: float) -> None:
        """The drift test has run, unless `p` is NaN."""
        if math.isnan(p):
            return
        if self._count % self._stride:
            self._tests[-1] = min(self._tests[-1], (p, frame))
        else:
            if len(self._tests) == _MOST_TESTS:
                self._tests = list(map(min, self._tests[::2], self._tests[1::2]))
                self._stride *= 2
            self._tests.append((p, frame))
        self._count += 1

    def looked(self, frame: int, plane: Plane, points: Array, look: Look, threshold: Array) -> None:
        """Keep the window with the most flags, and of equals the latest."""
        if (flagged := int((look.flag > 0).sum())) >= self._flagged:
            self._flagged, self._kept = flagged, (frame, plane, points, look, threshold)

    def drawn(self) -> dict[str, Any] | None:
        """Places are on axes that are linear around the typical points, so that far ones fit in too."""
        if not self._kept:
            return None
        (frame, plane, points, look, threshold), to_host = self._kept, self._backend.to_host
        judged = ~np.isnan(to_host(look.psi))
        flagged = to_host(look.flag)[judged] > 0
        new, known = (np.arcsinh(own / _LINEAR) for own in (to_host(points)[judged], plane.fit.points))
        limit = float(np.median(to_host(threshold)))  # a boundary lies about this far from the outermost kernel
        around = np.arcsinh(
            np.stack([plane.fit.points.min(axis=0) - limit, plane.fit.points.max(axis=0) + limit]) / _LINEAR
        )
        everything = np.concatenate([new, around])
        low, high = everything.min(axis=0) - 0.3, everything.max(axis=0) + 0.3
        axes = _LINEAR * np.sinh(np.linspace(low, high, _GRID)).T
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        psi = to_host(plane.psi(self._backend.xp.asarray(grid))) / limit

        def thinned(places: Array) -> list[list[float]]:
            return list(places[:: len(places) // _MOST_POINTS + 1].round(3).tolist())

        return {
            "frame": frame,
            "low": low.tolist(),
            "high": high.tolist(),
            "linear": _LINEAR,
            "psi": np.clip(psi, 0, 9).round(3).reshape(_GRID, _GRID).tolist(),  # 1 is the boundary
            "beside": float(to_host(look.threshold).min()) / limit,
            "training": thinned(known),
            "typical": thinned(new[~flagged]),
            "flagged": thinned(new[flagged]),
            "flags": int(flagged.sum()),
            "drift": [[at, p] for p, at in self._tests],
            "drift_level": self._level,
        }
