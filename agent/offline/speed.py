"""Measures on this machine whether a source's detectors can keep up with it."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.detectors.adapters import Adapter
from tailwatch.agent.detectors.auto import memory, statistics
from tailwatch.agent.detectors.registry import DETECTOR_TYPES
from tailwatch.agent.pipeline import selftest
from tailwatch.agent.pipeline.plan import Plan, PlannedDetector
from tailwatch.kernels.backend import Backend

_PATIENCE_S = 3.0  # for each detector, so that `check` stays quick
_TIMED_BLOCKS = 4
_LEAST_LOAD_TO_MEASURE = 2  # in the rough unit of `worth_measuring`


class Trial(NamedTuple):
    """A short run that shows what a frame costs. The slower a detector is, the fewer channels it gets."""

    channels: int
    settling_frames: int
    """These are not timed. They fill its memory, after which the cost is steady."""
    timed_frames: int


def _auto_trial(options: Any, layout: Layout) -> Trial:
    if statistics.is_searched(layout):  # the search of its past is then most of its cost
        return Trial(statistics.FEW_CHANNELS, memory.MEMORY_FRAMES, timed_frames=400)
    return Trial(channels=4096, settling_frames=200, timed_frames=400)


def _matrix_profile_trial(options: Any, layout: Layout) -> Trial:
    searched_frames = options.memory if options.batching == "incremental" else options.largest_batch + options.overlap
    return Trial(2, max(options.warmup, searched_frames), max(options.largest_batch, 1000))


_TRIALS: dict[str, Callable[[Any, Layout], Trial]] = {
    "auto": _auto_trial,
    "matrix_profile": _matrix_profile_trial,
    "pdd": lambda options, layout: Trial(2, options.window, 200),
    "iforest": lambda options, layout: Trial(1, options.warmup, 2 * options.largest_batch),
    "sand": lambda options, layout: Trial(1, options.warmup + 2 * options.batch, options.batch),
}
"""By a detector's type, where the usual trial would take too long or show too little."""


def trial_for(entry: PlannedDetector, layout: Layout) -> Trial:
    """How to measure this detector. A plug-in of the released form may say so itself."""
    if entry.type in _TRIALS:
        return _TRIALS[entry.type](entry.options, layout)
    kind = DETECTOR_TYPES[entry.type]
    if issubclass(kind, Adapter):
        return Trial(*kind.released.trial(entry.options, layout))
    warmup_frames = kind.requirements(entry.options, layout).warmup_frames
    return Trial(channels=256, settling_frames=warmup_frames + 100, timed_frames=500)


def worth_measuring(plan: Plan) -> bool:
    """False if the source's rate is unknown, or so low that any machine has time to spare.

    The width of a detector's trial stands in for its speed.
    """
    values_per_s = (plan.layout.rate_hz or 0) * plan.layout.channels
    load = sum(values_per_s / trial_for(entry, plan.layout).channels ** 2 for entry in plan.detectors)
    return load > _LEAST_LOAD_TO_MEASURE


def cores(entry: PlannedDetector, layout: Layout, backend: Backend) -> float:
    """How many cores a detector needs. It is timed on a few channels, and scaled to the source's width and rate."""
    trial = trial_for(entry, layout)
    width = min(trial.channels, layout.channels)
    narrow = replace(layout, channels=width, names=layout.names and layout.names[:width], places=None, nominal=None)
    selftest.rehearse(entry.type, backend)  # so that compiling is not timed
    detector = DETECTOR_TYPES[entry.type](entry.options, narrow, backend)

    block_frames = max(trial.timed_frames // _TIMED_BLOCKS, 1)
    random = np.random.default_rng(0)
    deadline = time.perf_counter() + _PATIENCE_S
    costs_s = []
    for start in range(0, trial.settling_frames + trial.timed_frames, block_frames):
        values = _noisy_cycle(random, start, block_frames, width)
        before_s = time.thread_time()
        detector.step(backend.xp.asarray(values), np.ones(block_frames))
        costs_s.append(time.thread_time() - before_s)
        if time.perf_counter() > deadline:
            break
    frame_cost_s = float(np.mean(costs_s[-_TIMED_BLOCKS:])) / block_frames
    return frame_cost_s * layout.channels / width * (layout.rate_hz or 0)


def _noisy_cycle(random: np.random.Generator, start: int, frames: int, channels: int) -> NDArray[np.float64]:
    """A sine with a period of 100 frames, so that detectors which look for a period find one."""
    cycle = np.sin(np.arange(start, start + frames) * np.pi / 50)
    return np.asarray(cycle[:, None] + random.normal(10, 0.3, (frames, channels)))
