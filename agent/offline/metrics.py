"""How well scores and alarms match labels. A window is its first and last frame."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Windows: TypeAlias = Sequence[tuple[int, int]]

NAB_PROFILES = {"standard": (0.11, 1.0), "reward_low_fp": (0.22, 1.0), "reward_low_fn": (0.11, 2.0)}
"""The cost of a false alarm and of a missed window, where the best detection earns 1."""


def windows_of(labels: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """Each run of labelled frames."""
    edges = np.flatnonzero(np.diff(labels, prepend=False, append=False)).tolist()
    return [(first, stop - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


def areas(score: NDArray[np.float64], labels: NDArray[np.bool_]) -> tuple[float, float] | None:
    """ROC-AUC and average precision. A frame without a score ranks in the middle, so it neither helps nor harms."""
    from sklearn.metrics import average_precision_score, roc_auc_score

    known = ~np.isnan(score)
    if labels.all() or not labels.any() or not known.any():
        return None
    score = np.where(known, score, np.median(score[known]))
    return float(roc_auc_score(labels, score)), float(average_precision_score(labels, score))


def delays(alarms: Sequence[int], windows: Windows) -> list[int]:
    """For each window with an alarm in it, the frames until the first. `alarms` are in order."""
    firsts = np.searchsorted(alarms, [first for first, _ in windows]).tolist()
    return [alarms[k] - a for k, (a, b) in zip(firsts, windows, strict=True) if k < len(alarms) and alarms[k] <= b]


def outside(alarms: Sequence[int], windows: Windows) -> list[int]:
    """The alarms in no window. Windows are in order."""
    reach = np.maximum.accumulate([-1, *(last for _, last in windows)])
    before = np.searchsorted([first for first, _ in windows], alarms, side="right")
    return [alarm for alarm, k in zip(alarms, before.tolist(), strict=True) if alarm > reach[k]]


def _sigmoid(y: float) -> float:
    return -1.0 if y > 3 else float(2 / (1 + np.exp(5 * y)) - 1)


def nab_terms(alarms: Sequence[int], windows: Windows, frames: int) -> tuple[float, float, int, int]:
    """One recording's rewards, weighted false alarms, missed windows and windows. Terms of recordings add up."""
    probation = min(int(0.15 * frames), 750)
    alarms = sorted({alarm for alarm in alarms if alarm >= probation})
    counted = [window for window in windows if window[1] >= probation]
    rewards = [
        _sigmoid(delay / (last - first + 1) - 1) / _sigmoid(-1)
        for first, last in counted
        for delay in delays(alarms, [(first, last)])
    ]
    false, ends = 0.0, [last for _, last in windows]
    for alarm in outside(alarms, windows):
        first, last = windows[k - 1] if (k := int(np.searchsorted(ends, alarm))) else (0, 0)
        false -= _sigmoid((alarm - last) / (last - first)) if last > first else -1.0
    return sum(rewards), false, len(counted) - len(rewards), len(counted)


def nab_scores(terms: Sequence[float]) -> dict[str, float] | None:
    """For each profile: 100 is perfect, and 0 is what a silent detector gets."""
    rewards, false, missed, windows = terms
    if not windows:
        return None
    return {
        name: 100 * (rewards - alarm * false + miss * (windows - missed)) / ((1 + miss) * windows)
        for name, (alarm, miss) in NAB_PROFILES.items()
    }
