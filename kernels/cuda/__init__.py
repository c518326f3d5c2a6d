"""CUDA twins of the kernels that are recurrences, or that would take dozens of launches, and the GPU's memory cap.

Each thread takes one channel or one row and shares nothing, so `kernels.cu` also runs as plain C++ on a CPU.
"""

from importlib.resources import files
from typing import Any

import numpy as np

from .. import arrays, features, pareto, peaks
from ..arrays import Array, Namespace

_THREADS = 64
_SHARE = 0.25  # of the GPU's memory, which on a Jetson is also the system's


def source() -> str:
    """The CUDA source, after the constants that it shares with the Python kernels."""
    constants = {
        name: getattr(module, name)
        for module, names in (
            (arrays, "TIE TINY"),
            (features, "BLOCK MEAN_FLOOR"),
            (pareto, "NEAR_ZERO NEWTON_STEPS SETTLED SHAPE_MAX SHAPE_MIN"),
            (peaks, "NEAR_ISOLATION"),
        )
        for name in names.split()
    }
    lines = [f"#define {name} ({value!r})" for name, value in constants.items()]
    lines.append(f"#define SEARCH {', '.join(map(repr, pareto.SEARCH))}")
    return "\n".join([*lines, files(__name__).joinpath("kernels.cu").read_text()])


def claim(cupy: Namespace, gpu_mb: float | None) -> str:
    """Cap CuPy's memory pool, unless its own variable has done so. Returns the GPU and the cap in words."""
    pool, found = cupy.get_default_memory_pool(), cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
    if gpu_mb or not pool.get_limit():
        pool.set_limit(size=int(gpu_mb * 1e6 if gpu_mb else _SHARE * found["totalGlobalMem"]))
    return (
        f"{found['name'].decode(errors='replace')}, sm_{found['major']}{found['minor']}, "
        f"using at most {pool.get_limit() / 1e6:,.0f} of {found['totalGlobalMem'] / 1e6:,.0f} MB"
    )


class RawKernels:
    """Each gives the result of its namesake in `Backend`."""

    def __init__(self, cupy: Namespace) -> None:
        self._xp, self._module = cupy, cupy.RawModule(code=source(), options=("--std=c++14",))
        self._bases: dict[int, Array] = {}

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        """Whole numbers go as 64 bits, and so does `threads`, first. Arrays must be contiguous."""
        if threads:
            typed = (np.int64(value) if isinstance(value, int) else value for value in (threads, *arguments))
            self._module.get_function(name)((-(-threads // _THREADS),), (_THREADS,), tuple(typed))

    def _packed(self, values: Array) -> Array:
        return self._xp.ascontiguousarray(values, dtype=np.float64)

    def window_features(self, window: Array) -> Array:
        xp, (frames, channels) = self._xp, window.shape
        if frames not in self._bases:
            self._bases[frames] = xp.asarray(features.trend_basis(frames))
        out, scratch = xp.empty((len(features.NAMES), channels)), xp.empty(window.shape)
        self._launch("window_features", channels, frames, self._packed(window), self._bases[frames], scratch, out)
        return out

    def log_kernel_sum(self, points: Array, centres: Array, skip_self: bool = False) -> Array:
        out, both = self._xp.empty(len(points)), (self._packed(points), self._packed(centres))
        self._launch("log_kernel_sum", len(points), len(centres), int(skip_self), *both, out)
        return out

    def fit_pareto(self, stored: Array, start: Array) -> tuple[Array, Array, Array]:
        out = self._xp.empty((3, len(stored)))
        self._launch("fit_pareto", len(stored), stored.shape[1], self._packed(stored.T), self._packed(start), out)
        return out[0], out[1], out[2]

    def scan_peaks(self, tails: peaks.Tails, rules: peaks.Rules, values: Array) -> peaks.Scan:
        xp, (frames, channels), (sides, _, capacity) = self._xp, values.shape, tails.peaks.shape
        found = peaks.Scan(xp.empty(values.shape), xp.empty(values.shape, dtype=xp.bool_))
        sizes = frames, sides, capacity, len(tails.recent), int(rules.mature)
        given = map(self._packed, (values, rules.signs, rules.isolation))
        self._launch("scan_peaks", channels, *sizes, *given, *tails, xp.empty(tails.recent.shape), *found)
        return found

    def judge_peaks(
        self, tails: peaks.Tails, rules: peaks.Rules, values: Array, weight: Array, strong: float
    ) -> peaks.Graded:
        return peaks.grade(self._xp, self.scan_peaks(tails, rules, values), weight, strong)
