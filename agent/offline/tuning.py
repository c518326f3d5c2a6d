"""Grids of settings, and the best of them as a config section."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

from .evaluation import Result

MOST_SETTINGS = 10_000
_RISKS = (1e-3, 1e-4, 1e-5, 1e-6)

GRIDS: dict[str, dict[str, Sequence[Any]]] = {
    "auto": {"false_alarms": ("1/hour", "1/day", "1/week", "1/month"), "relearn_after": (100, 400, 1600)},
    "matrix_profile": {"periods": (0.1, 0.5, 1, 1.5, 2, 5), "k": (1, 2, 5, 10, 20), "normalise": (True, False)},
    "iforest": {"periods": (0.5, 1, 2), "trees": (10, 30, 100)},
    "sand": {"periods": (0.25, 0.5, 1), "alpha": (0.25, 0.5, 0.75), "clusters": (3, 6)},
    "pdd": {"window": (250, 500, 750, 1000), "subwindow": (5, 10, 25, 50)},
    "oddstream": {"window": (25, 50, 100, 200), "risk": (1e-2, 1e-3, 1e-4)},
    "spot": {"risk": _RISKS, "level": (0.95, 0.98)},
    "dspot": {"risk": _RISKS, "depth": (10, 50, 200)},
    "sigma": {"window": (10, 30, 100, 300), "warn_sigma": (3, 4, 5)},
}


def _nab(profile: str) -> Callable[[dict[str, Any]], Any]:
    return lambda figures: figures["nab"] and figures["nab"][profile]


METRICS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "roc_auc": lambda figures: figures["roc_auc"],
    "pr_auc": lambda figures: figures["pr_auc"],
    "nab": _nab("standard"),
    "nab_low_fp": _nab("reward_low_fp"),
    "nab_low_fn": _nab("reward_low_fn"),
}


def settings(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination. Raises `ValueError` if there are too many."""
    if (count := math.prod(map(len, grid.values()))) > MOST_SETTINGS:
        raise ValueError(f"the grid has {count:,} settings, and the limit is {MOST_SETTINGS:,}; give fewer values")
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def ranking(results: Sequence[Result], metric: str) -> list[int]:
    """The positions of those that have this metric, best first. The standard NAB score breaks ties."""
    keys = [[METRICS[name](result.figures()) for name in (metric, "nab")] for result in results]
    known = [k for k, key in enumerate(keys) if key[0] is not None]
    return sorted(known, key=lambda k: [-round(value or 0.0, 9) for value in keys[k]])


def section(keys: Mapping[str, Any]) -> str:
    """TOML for one detector."""
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    return "\n".join(["[[source.detector]]", *lines])
