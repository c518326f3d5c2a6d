"""Lets a detector learn from a recording before it judges its source."""

from collections.abc import Iterator
from pathlib import Path

from tailwatch.agent.config.plan import Plan
from tailwatch.drivers.base import Block, Channels, Rejects
from tailwatch.drivers.files.playlist import Playlist
from tailwatch.drivers.files.reader import ReadingOptions
from tailwatch.kernels.backend import Backend

from .intake import Hole, Intake, Run


def lessons(path: Path, plan: Plan, backend: Backend) -> Iterator[Run | Hole]:
    """The recording after the source's stages. Raises `SourceError` if it cannot be read or has other channels."""
    own, raw = plan.source.driver_options, plan.raw
    options = own if isinstance(own, ReadingOptions) else ReadingOptions()
    declared = Channels(raw.channels, raw.names, raw.rate_hz)
    playlist = Playlist([path], options, declared, Rejects())
    intake = Intake(plan, backend)
    for item in playlist.read(0):
        if isinstance(item, Block):
            yield from intake.step(item)
