"""Gives each peak to the sensor in whose window of wavelengths it lies."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ..base import Channels, Rejects, named_by_tables

_REACH_NM = 2.0  # about 1,650 microstrain, or 180 K on a bare grating
_APART = 10_000.0  # nanometres between connectors, when all lie on one axis


class Grating(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `[[source.grating]]`."""

    name: Annotated[str, Meta(min_length=1, max_length=200, description="The sensor's name.")]
    connector: Annotated[
        int, Meta(ge=0, le=16, description="The instrument's channel: from 1 on a Hyperion, from 0 on an FS22.")
    ]
    nm: Annotated[float, Meta(ge=400, le=2500, description="Its wavelength at rest.")]
    window_nm: Annotated[
        Annotated[float, Meta(gt=0, le=200)] | None,
        Meta(description="How far its peak may move either way. Unset: 2, or half way to the next grating."),
    ] = None


GratingTables = Annotated[tuple[Grating, ...], Meta(description="One for each sensor.")]


class Gratings:
    """A window without a peak is a missing reading, and so is one with two."""

    def __init__(self, gratings: Sequence[Grating], connectors: range, declared: Channels, rejects: Rejects) -> None:
        named = named_by_tables(declared, [grating.name for grating in gratings], "grating")
        self.channels = named._replace(nominal=tuple(grating.nm for grating in gratings))
        self._gratings, self._rejects = gratings, rejects
        for grating in gratings:
            if grating.connector not in connectors:
                raise ValueError(f"grating {grating.name!r}: connector runs from {connectors[0]} to {connectors[-1]}")
        self._used = sorted({grating.connector for grating in gratings})
        centres = np.array([grating.connector * _APART + grating.nm for grating in gratings])
        self._order = np.argsort(centres)
        reach = np.array([grating.window_nm or _REACH_NM for grating in gratings])
        low, high = centres - reach, centres + reach
        for left, right in pairwise(self._order):
            if high[left] <= low[right] + 1e-9:
                continue
            fixed = [gratings[k].window_nm is not None for k in (left, right)]
            border = high[left] if fixed[0] else low[right] if fixed[1] else (centres[left] + centres[right]) / 2
            if all(fixed) or not centres[left] < border < centres[right]:
                names = f"{gratings[left].name!r} and {gratings[right].name!r}"
                raise ValueError(f"the windows of gratings {names} overlap; correct nm, connector or window_nm")
            high[left], low[right] = min(high[left], border), max(low[right], border)
        self._low, self._high = low[self._order], high[self._order]

    def match(self, connectors: NDArray[np.intp], peaks: NDArray[np.float64]) -> NDArray[np.float64]:
        """One scan's readings, from its peaks in any order and the connector of each."""
        real = (peaks > 0) & (peaks < _APART / 2)
        connectors, peaks = connectors[real], peaks[real]
        places = connectors * _APART + peaks
        windows = np.searchsorted(self._low, places, side="right") - 1
        inside = (windows >= 0) & (places < self._high[windows])
        sensors = self._order[windows[inside]]
        frame = np.full(len(self._order), np.nan)
        frame[sensors] = peaks[inside]
        if (doubled := np.bincount(sensors, minlength=len(frame)) > 1).any():
            frame[doubled] = np.nan
            name = self._gratings[int(doubled.argmax())].name
            self._rejects.add("ambiguous", f"{name!r} has two peaks in its window; narrow window_nm")
        if not inside.all() and len(stray := np.flatnonzero(~inside & np.isin(connectors, self._used))):
            where = f"{peaks[stray[0]]:.3f} nm on connector {connectors[stray[0]]}"
            self._rejects.add("stray_peak", f"the peak at {where} is in no window; add a grating, or widen window_nm")
        return frame
