"""A small case for each kernel, by which a backend shows that it gives NumPy's results."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Array, Namespace
from .peaks import Graded, Rules, Tails
from .profile import Search

if TYPE_CHECKING:
    from .backend import Backend

_CHANNELS = 150  # more than one block of threads, and no whole number of them
_TOLERANCE = 1e-4  # some sums are taken in float32


def _noise(xp: Namespace, frames: int, channels: int = _CHANNELS, gaps: bool = False) -> Array:
    values = np.random.default_rng(0).normal(10.0, 1.0, (frames, channels))
    if gaps:
        values[frames // 2, 1] = np.nan
    return xp.asarray(values)


def _scan(xp: Namespace) -> tuple[Tails, Rules, Array]:
    level, threshold, ceiling = (xp.full((2, _CHANNELS), limit) for limit in (1.0, 2.0, 2.5))
    count, seen, quiet = (xp.zeros((2, _CHANNELS), dtype=xp.int64) for _ in range(3))
    store, recent, origin = xp.zeros((2, _CHANNELS, 8)), xp.zeros((5, _CHANNELS)), xp.full(_CHANNELS, 10.0)
    rules = Rules(xp.asarray([1.0, -1.0]), xp.full(_CHANNELS, 20.0), 1000)
    return Tails(level, threshold, ceiling, store, count, seen, quiet, recent, origin), rules, _noise(xp, 80, gaps=True)


_CASES: dict[str, Callable[[Namespace], tuple[Any, ...]]] = {
    "window_features": lambda xp: (_noise(xp, 37),),
    "log_kernel_sum": lambda xp: (_noise(xp, _CHANNELS, 2), _noise(xp, _CHANNELS, 2), True),
    "fit_pareto": lambda xp: (xp.exp(_noise(xp, _CHANNELS, 60) - 10), xp.full(_CHANNELS, xp.nan)),
    "scan_peaks": _scan,
    "nearest": lambda xp: (_noise(xp, 120, 3, gaps=True).T, Search(8, 2), 0),
    "descriptor_distances": lambda xp: (_noise(xp, 60, 3, gaps=True).T, 40, 8, 6),
    "judge_peaks": lambda xp: (*_scan(xp), xp.asarray([[0.5], [-0.5]]) * xp.ones(_CHANNELS), 1.5),
    "lively": lambda xp: (xp.rint(_noise(xp, 3, gaps=True)), xp.zeros(_CHANNELS)),
    "moments": lambda xp: (_noise(xp, 37, gaps=True),),
    "pair_sums": lambda xp: (_noise(xp, _CHANNELS, 2), _noise(xp, _CHANNELS, 1)[:, 0]),
    "band_energy": lambda xp: (_noise(xp, 60, gaps=True), [slice(1, 8), slice(8, 30)]),
}


def _arrays(backend: "Backend", found: Any) -> list[Array]:
    if isinstance(found, tuple):
        return [array for part in found for array in _arrays(backend, part)]
    return [backend.to_host(found) if hasattr(found, "shape") else np.asarray(found)]


def _outcome(kernel: str, backend: "Backend") -> list[Array]:
    arguments = _CASES[kernel](backend.xp)
    found = getattr(backend, kernel)(*arguments)
    if isinstance(found, Graded):
        found = found._replace(gap=backend.xp.where(found.flag, found.gap, 0.0))
    return _arrays(backend, (found, *(state for state in arguments if isinstance(state, Tails))))


def fault(kernel: str, backend: "Backend", reference: "Backend") -> str | None:
    """What is wrong with one kernel of `backend`, if anything."""
    try:
        found = _outcome(kernel, backend)
    except Exception as error:  # drivers and toolkits each raise their own types
        return " ".join(str(error).split())[:300] or type(error).__name__
    for ours, expected in zip(found, _outcome(kernel, reference), strict=True):
        if ours.shape != expected.shape or not np.allclose(ours, expected, _TOLERANCE, _TOLERANCE, equal_nan=True):
            return "wrong results"
    return None
