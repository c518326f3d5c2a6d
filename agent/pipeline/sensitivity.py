"""How sensitive a source is, as health says it."""

from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout

_MOST_NAMED = 64  # sensors that are listed one by one, which keeps a health message small


class SmallestStep(TypedDict):
    """The smallest lasting step on one channel that would raise an alarm now, in the sensor's unit."""

    typical: float
    """The median over the channels that can be judged."""
    worst: float
    by_sensor: dict[str, float | None] | None
    """For the first 64 named sensors, with `None` for one that cannot be judged yet."""


def summary(steps: NDArray[np.float64], layout: Layout) -> SmallestStep | None:
    """Sum up each channel's smallest step, which is infinite where there is none. `None` if no channel has one."""
    known = steps[np.isfinite(steps)]
    if not len(known):
        return None
    by_sensor = None
    if layout.names is not None:
        listed = zip(layout.names[:_MOST_NAMED], steps.tolist(), strict=False)
        by_sensor = {name: _three_digits(step) if np.isfinite(step) else None for name, step in listed}
    return SmallestStep(typical=_three_digits(np.median(known)), worst=_three_digits(known.max()), by_sensor=by_sensor)


def _three_digits(number: float) -> float:
    return float(f"{number:.3g}")
