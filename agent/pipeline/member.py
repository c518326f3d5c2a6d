"""One detector at work on one band of a source."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.reason import Reason
from tailwatch.agent.core.state import Arrays, carry, storage_of
from tailwatch.agent.core.verdict import Verdict
from tailwatch.agent.detectors.abilities import CountsAlarms, FitsState
from tailwatch.agent.detectors.contract import Detector, Mask, Status
from tailwatch.agent.detectors.migrations import upgraded
from tailwatch.kernels.arrays import Array, Namespace, clean

from .detector_types import is_built_in
from .snapshot import Learnt


def for_detectors(xp: Namespace, values: Array) -> Array:
    """Readings of any real type as the contract promises them: float64, and each finite or NaN."""
    return clean(xp, xp.asarray(values, dtype=np.float64))


class Member:
    """A detector with its name in the config and its band, which is a position in the layout's bands.

    Its status is asked for many times after each block, so it is kept until the detector changes.
    """

    def __init__(self, name: str, detector: Detector[Any], band: int) -> None:
        self.name = name
        self.detector = detector
        self.band = band
        self._status: Status | None = None
        # Asking for a protocol is slow, so it is not done for each block.
        self._count_alarms = detector.count_alarms if isinstance(detector, CountsAlarms) else None

    def select_band(self, values: Array) -> Array:
        """Its frames x channels of a block, which is frames x bands x channels if the source has several bands."""
        return values[:, self.band] if values.ndim > 2 else values

    def step(self, values: Array, seconds: NDArray[np.float64]) -> Verdict:
        """Judge its band of a block that has been through `for_detectors`."""
        self.forget_status()
        return self.detector.step(self.select_band(values), seconds)

    def status(self) -> Status:
        """How the detector stands."""
        if self._status is None:
            self._status = self.detector.status()
        return self._status

    def forget_status(self) -> None:
        """The detector has changed. Whoever changes it other than through this class calls this."""
        self._status = None

    def is_warm(self) -> bool:
        """Whether the detector has finished its warm-up."""
        return self.status().warmup >= 1

    def count_alarms(self, raised: int) -> None:
        """Tell the detector how many alarms its last flags have raised, if it counts them."""
        if self._count_alarms is not None:
            self.forget_status()
            self._count_alarms(raised)

    def resume(self, alarmed: Mask) -> None:
        """Tell the detector that frames were lost before the next one."""
        self.forget_status()
        self.detector.resume(alarmed)

    def relearn(self, channels: Mask) -> bool:
        """Have it take what these channels do now as normal. False if they have to warm up anew for that."""
        self.forget_status()
        return self.detector.relearn(channels)

    def basis(self) -> dict[str, Any]:
        """The options that its state depends on."""
        detector = self.detector
        basis = {key: getattr(detector.options, key) for key in detector.basis_keys}
        if detector.layout.bands:
            basis["band_hz"] = list(detector.layout.bands[self.band])
        return basis

    def learnt(self) -> Learnt:
        """A copy of the detector's state, on the host."""
        return Learnt(self.name, self.basis(), storage_of(self.detector, self.detector.backend).save())

    def take_state(self, arrays: Arrays, origin: NDArray[np.intp]) -> bool:
        """Go on from a stored state, channel by channel, as `carry` does. False if it does not fit."""
        self.forget_status()
        if is_built_in(type(self.detector)):
            arrays = upgraded(self.name, arrays)
        if isinstance(self.detector, FitsState):
            return self.detector.take_state(arrays, origin)
        return carry(storage_of(self.detector, self.detector.backend), arrays, origin)

    def with_band(self, reason: Reason) -> Reason:
        """One of its reasons, with the band named in the text and in the values."""
        low_hz, high_hz = self.detector.layout.bands[self.band]
        text = f"{reason.text}, at {low_hz:g}-{high_hz:g} Hz"
        return reason._replace(text=text, values={**reason.values, "band_low_hz": low_hz, "band_high_hz": high_hz})
