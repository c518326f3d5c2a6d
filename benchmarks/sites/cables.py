"""Real fibres, as they were recorded and with events planted in them. The keys are at their defaults, or are named."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .alarms import Raised, alarms_in, of_kind
from .scoring import Incident, delay_of

HEADER = ("Recording", "What should happen", "What does")

_STREET_BANDS = ("street_2_20hz", "street_20_100hz", "street_100_300hz")
_TRIALS = 18  # six in each of the street's bands, or three kinds of event in each of the fence's six files

# A digger is quieter than a vehicle, but stays in its place.
_DIG_DB = 20
_DIG_JITTER_DB = 3
_DIG_S = 60
_DIG_WITHIN_S = 30
_STREET_LEARNING_S = (300, 1000)

# The lowest band hardly shows the source. These places were read from plots.
_SOURCE_BANDS = ("fbe_10_50hz", "fbe_50_200hz", "fbe_200_250hz")
_SOURCE_FIBRE_END = 292
_WELL_FIBRE_END = 3029

_FENCE_QUIET = tuple(f"fence_quiet_{letter}" for letter in "abcdef")
_FENCE_EVENTS = ("fence_climbing", "fence_knocking", "fence_wind")
_FENCE_EVENT_ROWS = 100
_FENCE_LEARNING_ROWS = (200, 400)
_FENCE_FIRST_POINTS = (36, 60)  # so that the event lies before the fibre's end, near point 80
_FENCE_WITHIN_S = 2

# These two are in microstrain.
_BRIDGE_MIN_CHANGE = 5
_BRIDGE_STEP = 12
_BRIDGE_WITHIN_ROWS = 40


@dataclass(frozen=True)
class Cable:
    values: NDArray[np.float64]
    """Rows x points."""
    rate_hz: float
    spacing_m: float

    def rows(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def alarms(self) -> list[Raised]:
        return alarms_in(self.values, rate_hz=self.rate_hz, spacing_m=self.spacing_m)

    def finds(self, first_row: int, within_s: float, points: range) -> bool:
        incident = Incident(first_row, first_row + self.rows(within_s), frozenset(points))
        return delay_of(incident, of_kind(self.alarms(), "anomaly")) is not None


def load(data: Path, name: str) -> Cable:
    with np.load(data / "sites" / "fibre" / f"{name}.npz") as file:
        return Cable(file["values"].astype(np.float64), float(file["rate_hz"]), float(file["spacing_m"]))


def street(data: Path, random: np.random.Generator) -> Iterator[tuple[str, ...]]:
    bands = [load(data, name) for name in _STREET_BANDS]
    counts = ", ".join(str(len(band.alarms())) for band in bands)
    yield "DAS beside a busy street, three bands", "At most 3 alarms in each", f"{counts} alarms"

    trials = [_finds_digging(bands[trial % len(bands)], random) for trial in range(_TRIALS)]
    yield "The same with planted digging", f"An alarm within {_DIG_WITHIN_S} s", f"{sum(trials)} of {len(trials)}"


def _finds_digging(band: Cable, random: np.random.Generator) -> bool:
    """Add the power of a digger to three or four points of some stretch of the recording."""
    dig_rows = band.rows(_DIG_S)
    first_row = band.rows(random.uniform(*_STREET_LEARNING_S))
    length = first_row + dig_rows
    start = int(random.integers(len(band.values) - length))
    values = band.values[start : start + length].copy()

    width = int(random.integers(3, 5))
    first_point = int(random.integers(values.shape[1] - width))
    points = range(first_point, first_point + width)
    digger_db = np.median(values[:, points], axis=0) + random.normal(_DIG_DB, _DIG_JITTER_DB, (dig_rows, width))
    power = 10 ** (values[first_row:, points] / 10) + 10 ** (digger_db / 10)
    values[first_row:, points] = 10 * np.log10(power)
    return replace(band, values=values).finds(first_row, _DIG_WITHIN_S, points)


def moving_source(data: Path, random: np.random.Generator) -> Iterator[tuple[str, ...]]:
    on_fibre = []
    beyond = 0
    for name in _SOURCE_BANDS:
        alarms = load(data, name).alarms()
        beyond_here = _count_beyond(alarms, _SOURCE_FIBRE_END)
        on_fibre.append(str(len(alarms) - beyond_here))
        beyond += beyond_here
    yield (
        "A loud source that is there during warm-up and then moves, three bands",
        "One alarm in each, and none beyond the fibre's end",
        f"{', '.join(on_fibre)} alarms, and {beyond} beyond",
    )


def wells(data: Path, random: np.random.Generator) -> Iterator[tuple[str, ...]]:
    beyond = _count_beyond(load(data, "well_dts").alarms(), _WELL_FIBRE_END)
    yield "DTS in a well", "No alarm beyond the fibre's end", f"{beyond} beyond"
    yield "Slow DAS in a quiet well", "At most 1 alarm", str(len(load(data, "well_slow_das").alarms()))


def _count_beyond(alarms: list[Raised], fibre_end: int) -> int:
    return len([alarm for alarm in alarms if min(alarm.channels) >= fibre_end])


def fence(data: Path, random: np.random.Generator) -> Iterator[tuple[str, ...]]:
    quiet_files = [load(data, name) for name in _FENCE_QUIET]
    false_alarms = sum(len(quiet.alarms()) for quiet in quiet_files)
    yield "A quiet fence, six files", "At most 2 alarms in all", str(false_alarms)

    events = [load(data, name) for name in _FENCE_EVENTS]
    trials = [_finds_pasted(quiet, event, random) for quiet in quiet_files for event in events]
    yield (
        "The same with its own climbing, knocking and wind pasted in at half strength",
        f"An alarm within {_FENCE_WITHIN_S} s",
        f"{sum(trials)} of {len(trials)}",
    )


def _finds_pasted(quiet: Cable, event: Cable, random: np.random.Generator) -> bool:
    """The readings are amplitudes, so each point shows the louder of the event and its own background."""
    start = int(random.integers(len(event.values) - _FENCE_EVENT_ROWS))
    excerpt = event.values[start : start + _FENCE_EVENT_ROWS] / 2
    first_row = int(random.integers(*_FENCE_LEARNING_ROWS))
    first_point = int(random.integers(*_FENCE_FIRST_POINTS))
    points = range(first_point, first_point + excerpt.shape[1])
    values = quiet.values[: first_row + _FENCE_EVENT_ROWS].copy()
    values[first_row:, points] = np.maximum(values[first_row:, points], excerpt)
    return replace(quiet, values=values).finds(first_row, _FENCE_WITHIN_S, points)


def bridge(data: Path, random: np.random.Generator) -> Iterator[tuple[str, ...]]:
    with np.load(data / "sites" / "fibre" / "bridge_night.npz") as file:
        values = file["values"].astype(np.float64)
        keys = {"rate_hz": float(file["rate_hz"]), "channels": file["names"].tolist(), "min_change": _BRIDGE_MIN_CHANGE}
    name = f"72 gratings on a bridge at night, within 4 microstrain, and `min_change = {_BRIDGE_MIN_CHANGE}`"
    yield name, "No alarm", f"{len(alarms_in(values, **keys))} alarms"

    first_row = int(random.integers(len(values) // 2, len(values) - _BRIDGE_WITHIN_ROWS))
    grating = int(random.integers(values.shape[1]))
    values[first_row:, grating] += _BRIDGE_STEP
    step = Incident(first_row, first_row + _BRIDGE_WITHIN_ROWS, frozenset([grating]))
    delay = delay_of(step, of_kind(alarms_in(values, **keys), "anomaly"))
    outcome = "Missed" if delay is None else f"Raised after {delay} frames"
    yield f"The same with a step of {_BRIDGE_STEP}", f"An alarm within {_BRIDGE_WITHIN_ROWS} frames", outcome
