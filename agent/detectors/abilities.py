"""What only a few detectors can do. A detector has an ability by having its methods, and callers use `isinstance`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.state import Arrays
from tailwatch.agent.core.verdict import Placed
from tailwatch.kernels.arrays import Array

from .contract import Overrides


@runtime_checkable
class ChecksZones(Protocol):
    """Its options can be valid or not depending on what the zones set."""

    @classmethod
    def check_zones(cls, options: Any, layout: Layout, overrides: Overrides) -> None:
        """Raise `ValueError`, with the remedy, if it cannot serve with these."""


@runtime_checkable
class ScoresLate(Protocol):
    """It scores frames some time after they have come, so some still wait when a recording ends."""

    def finish(self) -> Sequence[Placed]:
        """Score the frames that wait. It must not be stepped again."""


@runtime_checkable
class ScoresOffline(Protocol):
    """With some options it needs the whole of a recording before it judges any of it."""

    @classmethod
    def is_offline(cls, options: Any) -> bool:
        """Whether these are such options."""

    def foresee(self, values: Array) -> None:
        """See all frames x channels before the first step."""


@runtime_checkable
class Pretrains(Protocol):
    """It can learn from a recording before its source's first frame."""

    def training_data(self) -> Path | None:
        """The recording that it should be stepped through now, if any."""

    def end_training(self) -> None:
        """That has been done, and the source's own frames follow."""


@runtime_checkable
class FitsState(Protocol):
    """Its state has arrays that `carry` alone cannot fit to other channels."""

    def take_state(self, arrays: Arrays, origin: NDArray[np.intp]) -> bool:
        """Go on from a stored state, as `carry` does."""


@runtime_checkable
class CountsAlarms(Protocol):
    """It reports how its budget of false alarms stands."""

    def count_alarms(self, raised: int) -> None:
        """The tracker has raised this many alarms from its last flags. This must change no later flag."""


@runtime_checkable
class Diagnoses(Protocol):
    """It can draw its reasoning for a report."""

    def diagnostics(self) -> dict[str, Any] | None:
        """What the report's script draws, if it is `traced` and has anything to show."""
