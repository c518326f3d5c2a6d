"""Tells a file's format by its content, and which files of a folder are worth a look."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

from ..base import Channels, Rejects, SetupError, SourceError
from ..text import open_text
from .npy import MAGIC, NpyReader
from .reader import Reader, ReadingOptions
from .tabular import TabularReader
from .traces import SensornetReader, SilixaReader
from .vendor import VendorReader

_IGNORED = re.compile(
    r"^(\.|~\$|readme|licen[sc]e|metadata\.xml$|thumbs\.db$|lost\+found$)"
    r"|(~|\.(tmp|temp|part|partial|filepart|crdownload|lock|log|md|json|ini|cfg|toml|ya?ml|html?|pdf|png|jpe?g|npz))$",
    re.IGNORECASE,
)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NOT_FOR_DASCORE = {b"PK\x03\x04": "a workbook or an archive", b"\x1f\x8b": "compressed", b"\xd0\xcf\x11": "a workbook"}


def wanted(name: str, pattern: str) -> bool:
    """`name` is a path within the folder. Unless the pattern gives its ending, drafts and notes are left out."""
    last = name.rpartition("/")[2]
    asked = not pattern.endswith("*") and not last.startswith(".")
    matches = fnmatchcase((name if "/" in pattern else last).lower(), pattern.lower())
    return matches and (asked or not _IGNORED.search(last))


def natural(name: str) -> list[tuple[str, int]]:
    """Sorts part2 before part10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors into ones with a remedy."""
    try:
        yield
    except OSError as error:
        raise SetupError(f"{path}: {error.strerror or error}; check the path and its permissions") from error


def kind_of(path: Path) -> str:
    """`npy`, `silixa`, `sensornet`, `vendor` or `table`."""
    if path.exists() and not path.is_file():
        raise SourceError(f"{path} is not a regular file; name a recording or a folder")
    with open_text(path) as file:
        start = file.buffer.peek(8)[:8]  # type: ignore[attr-defined]
        head, suffix = file.read(4096), path.suffix.lower()
    if start.startswith(MAGIC) or suffix == ".npy":
        return "npy"
    if suffix == ".ddf" or head.startswith("DTS Sentinel"):
        return "sensornet"
    if head.lstrip().startswith(("<?xml", "<logs", "<wellLogs")):
        return "silixa"
    for mark, what in _NOT_FOR_DASCORE.items():
        if start.startswith(mark):
            raise SourceError(f"{path} is {what}, not a text file; unpack it, or save it as CSV")
    # A power cut can leave zeros at the end of a table.
    binary = _CONTROLS.search(head.rstrip("\0") or head) or sum(map(str.isascii, head)) < len(head) / 4
    return "vendor" if (binary and suffix not in (".csv", ".tsv", ".txt")) or suffix in (".bsl", ".mtx") else "table"


def open_file(path: Path, options: ReadingOptions, declared: Channels, rejects: Rejects, final: bool = True) -> Reader:
    """Raises `SourceError`. Unless it is `final`, the file may still grow."""
    with reading(path):
        kind = kind_of(path)
        if kind == "table":
            return TabularReader(path, options, declared, rejects, final)
        if kind == "npy":
            return NpyReader(path, options.columns)
        if options.columns:
            raise SetupError(f"{path} has points, not columns; pick them by distance, with --from-m or a select stage")
        if kind == "vendor":
            return VendorReader(path, options.patch)
        return SilixaReader(path) if kind == "silixa" else SensornetReader(path)
