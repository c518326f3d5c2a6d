"""What a source's channels are: points along a cable, or named sensors."""

from dataclasses import dataclass

from tailwatch.drivers.base import Channels


@dataclass(frozen=True)
class Layout:
    """Without `names` the channels are points along a cable, and adjacent ones are neighbours."""

    channels: int
    names: tuple[str, ...] | None = None
    spacing_m: float | None = None
    start_m: float = 0.0
    rate_hz: float | None = None

    @classmethod
    def of(cls, found: Channels) -> "Layout":
        """From a driver's description, which must have a size."""
        assert found.size
        return cls(found.size, found.names, found.spacing_m, found.start_m or 0.0, found.rate_hz)

    def position_m(self, first: int, last: int) -> tuple[float, float] | None:
        """Where a stretch of channels lies, nearer end first."""
        if self.spacing_m is None:
            return None
        ends = [round(self.start_m + channel * self.spacing_m, 3) for channel in (first, last)]
        return min(ends), max(ends)

    def place(self, first: int, last: int) -> str:
        """A stretch of channels in words."""
        if self.names is not None:
            names = self.names[first : last + 1]
            return ", ".join(names) if len(names) <= 4 else f"{len(names)} sensors"
        if position := self.position_m(first, last):
            near, far = (f"{end:.10g}" for end in position)
            return f"{near} m" if first == last else f"{near}{'-' if position[0] >= 0 else ' to '}{far} m"
        return f"channel {first}" if first == last else f"channels {first}-{last}"
