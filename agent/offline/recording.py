"""Files and folders, read one after another as a single stream."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from tailwatch.agent.config import Source
from tailwatch.agent.layout import Layout
from tailwatch.drivers import Block, SourceError
from tailwatch.drivers.file import FileDriver

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy")


def _natural(path: Path) -> list[tuple[str, int]]:
    """Sorts part2 before part10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", path.name)]


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = [file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES and not file.name.startswith(".")]
    if not found:
        raise SourceError(f"{path} holds no file that ends in {', '.join(_SUFFIXES)}; name the files themselves")
    return sorted(found, key=_natural)


class Recording:
    """`source` is of the `file` driver, and says how to read each path. Untimed frames start in 1970."""

    def __init__(self, source: Source, paths: Sequence[Path]) -> None:
        self._source = source
        self._paths = [file for path in paths for file in _files(path)]
        self._driver = self._open(self._paths[0])
        self.layout = Layout.of(self._driver.describe())
        self.notes: list[str] = []
        """What was left out or rejected."""
        self._done = 0

    def _open(self, path: Path) -> FileDriver:
        options = msgspec.structs.replace(self._source.driver_options, path=path)
        driver = replace(self._source, driver_options=options).driver()
        assert isinstance(driver, FileDriver)
        return driver

    @property
    def progress(self) -> float:
        """The share read so far."""
        return (self._done + self._driver.progress) / len(self._paths)

    def blocks(self) -> Iterator[Block]:
        """All frames."""
        start_ns = 0
        for number, path in enumerate(self._paths):
            if number:
                self._driver, self._done = self._open(path), number
                if Layout.of(self._driver.describe()) != self.layout:
                    raise SourceError(f"{path} has other channels than {self._paths[0]}; replay each by itself")
            for block in self._driver.read(start_ns):
                start_ns = int(block.times[-1]) + round(1e9 / (self.layout.rate_hz or 1.0))
                yield block
            rejects = self._driver.rejects
            notes = [f"{rejects.examples[cause]} ({count:,} in all)" for cause, count in rejects.counts.items()]
            self.notes += [f"{path}: {note}" for note in (*self._driver.warnings(), *notes)]
