"""Fits a source's detectors and zones to the channels that it really has."""

import os
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.alarms.zones import Zone
from tailwatch.agent.detectors import DETECTORS
from tailwatch.agent.detectors.base import DetectorOptions, Overrides
from tailwatch.agent.detectors.faults import Faults
from tailwatch.agent.layout import Layout
from tailwatch.drivers.base import BLOCK_VALUES

from .convert import ConfigError, build, suggest
from .options import ZoneOptions
from .source import DetectorEntry, Source, parse_detector

DEFAULTS = ("dspot", "oddstream")
"""For separate sensors, and for a cable."""
_FEWEST_FOR_ODDSTREAM = 50
_WORKING_BYTES = 100  # per value of a block, for each detector


class PlannedDetector(NamedTuple):
    """All that building a detector takes."""

    type: str
    options: DetectorOptions
    overrides: Overrides


class Plan(NamedTuple):
    """A source that is known to be able to run. `memory` is an estimate in bytes, and `warmup` in frames."""

    source: Source
    layout: Layout
    detectors: tuple[PlannedDetector, ...]
    zones: tuple[Zone, ...]
    memory: int
    warmup: int


def default_detector(layout: Layout) -> str:
    """What watches a source that names no detector."""
    return DEFAULTS[layout.names is None and layout.channels >= _FEWEST_FOR_ODDSTREAM]


def plan(source: Source, layout: Layout) -> Plan:
    """Raises `ConfigError` if a detector or a zone does not fit. Allocates next to nothing."""
    entries = source.detectors or (parse_detector({"type": default_detector(layout)}, source.where, Path()),)
    zones = []
    for options, thresholds in source.zones:
        where = f"{source.where}, zone {options.name!r}"
        zones.append(Zone(options.name, _mask(options, layout, where), options.severity))
        for key in thresholds:
            if not any(key in DETECTORS[entry.type].zone_keys for entry in entries):
                users = " or ".join(name for name, detector in DETECTORS.items() if key in detector.zone_keys)
                raise ConfigError(f"{where}: no detector of this source uses {key}; add one of type {users}")

    detectors, memory = [], Faults.memory(source.sensor, layout)
    for number, entry in enumerate(entries, 1):
        detector, overrides = DETECTORS[entry.type], _overrides(source, entry, zones)
        try:
            detector.check(entry.options, layout, overrides)
        except ValueError as error:
            raise ConfigError(f"{source.where}, detector {number}: {error}") from None
        detectors.append(PlannedDetector(entry.type, entry.options, overrides))
        memory += detector.memory(entry.options, layout) + _WORKING_BYTES * max(BLOCK_VALUES, layout.channels)
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if memory > installed:
        raise ConfigError(
            f"{source.where}: its detectors need about {memory / 1e9:,.1f} GB, and this machine has "
            f"{installed / 1e9:,.1f} GB; lower warmup, window or max_peaks, or watch fewer channels"
        )
    warmup = max(DETECTORS[entry.type].warmup_frames(entry.options, layout) for entry in entries)
    return Plan(source, layout, tuple(detectors), tuple(zones), memory, warmup)


def _overrides(source: Source, entry: DetectorEntry, zones: list[Zone]) -> Overrides:
    overrides = []
    for zone, (_, thresholds) in zip(zones, source.zones, strict=True):
        if changed := {key: thresholds[key] for key in DETECTORS[entry.type].zone_keys if key in thresholds}:
            given = {key: value for key, value in msgspec.structs.asdict(entry.options).items() if value is not None}
            checked = build(type(entry.options), given | changed, f"{source.where}, zone {zone.name!r}", Path())
            overrides.append((zone.mask, {key: getattr(checked, key) for key in changed}))
    return overrides


def _mask(zone: ZoneOptions, layout: Layout, where: str) -> NDArray[np.bool_]:
    index = np.arange(layout.channels)
    if layout.names is not None:
        if not zone.channels:
            raise ConfigError(f"{where}: named sensors have no place in metres; list its sensors in channels")
        for name in zone.channels:
            if name not in layout.names:
                raise ConfigError(f"{where}: there is no sensor {name!r}; {suggest(str(name), layout.names)}")
        return np.array([name in zone.channels for name in layout.names])
    if zone.channels:
        ends = sorted(channel for channel in zone.channels if isinstance(channel, int))
        if len(ends) != 2 or len(zone.channels) != 2:
            raise ConfigError(f"{where}: on a cable, channels is the first and the last, such as [100, 199]")
        mask = (index >= ends[0]) & (index <= ends[1])
    elif layout.spacing_m is None:
        raise ConfigError(f"{where}: metres mean nothing yet; set spacing_m on the source, or use channels")
    else:
        near, far = sorted((zone.from_m or 0.0, zone.to_m or 0.0))
        place = np.round(layout.start_m + index * layout.spacing_m, 6)
        mask = (place >= near) & (place <= far)
    if not mask.any():
        raise ConfigError(f"{where}: it holds no channel; the source covers {layout.place(0, layout.channels - 1)}")
    return mask
