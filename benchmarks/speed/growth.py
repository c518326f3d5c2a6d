"""Time and memory of whole pipelines at ten times the channels and ten times the length."""

import tracemalloc
from functools import partial

from benchmarks import measure
from tailwatch.agent.layout import Layout
from tailwatch.drivers.base import BLOCK_VALUES, Block
from tailwatch.drivers.timing import regular_times
from tailwatch.kernels.backend import Backend

from .library import noise
from .timing import race

# Each has its channels and frames, and its keys.
CASES = {
    "auto": (1000, 600, {}),
    "oddstream": (5000, 200, {}),
    "spot": (500, 6000, {}),
    "dspot": (500, 6000, {}),
    "sigma": (500, 500, {"warn_sigma": 20, "alarm_sigma": 20}),
    "pdd": (2, 4000, {"risk": 1e-4}),
    "matrix_profile": (2, 12_000, {"window": 50, "memory": 1000}),
}


def _play(kind: str, backend: Backend, values: measure.Floats) -> None:
    line = measure.pipeline(Layout(values.shape[1]), backend, detector={"type": kind, **CASES[kind][2]})
    rows = min(max(BLOCK_VALUES // values.shape[1], 5), 1000)
    for start in range(0, len(values), rows):
        part = values[start : start + rows]
        line.step(Block(part, regular_times(0, line.frame, len(part), 1.0)))


def growth(kind: str, backend: Backend) -> list[float]:
    """By what factor time grows with the channels and with the length, and then the peak of allocated memory."""
    channels, frames, _ = CASES[kind]
    shapes = {"base": (frames, channels), "wide": (frames, 10 * channels), "long": (10 * frames, channels)}
    runs = {name: partial(_play, kind, backend, noise(*shape)) for name, shape in shapes.items()}
    seconds, peaks = race(runs, 2), {}
    for name, run in runs.items():
        tracemalloc.start()
        run()
        peaks[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return [found[name] / found["base"] for found in (seconds, peaks) for name in ("wide", "long")]
