"""Opens text files in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import io
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("tailwatch.cp1252", _as_windows_1252)


def open_text(path: Path) -> io.TextIOWrapper:
    """UTF-8, UTF-16 or UTF-32, with any line ends. Bytes that are not UTF-8 are read as Windows-1252."""
    file = path.open("rb")
    head = file.peek(64)[:64]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    zeros = [head[offset::2].count(0) > len(head) / 4 for offset in (0, 1)]
    if encoding is None and zeros[0] != zeros[1]:
        encoding = "utf-16-be" if zeros[0] else "utf-16-le"
    return io.TextIOWrapper(file, encoding or "utf-8-sig", "replace" if encoding else "tailwatch.cp1252")


def encoding_notes(path: Path) -> list[str]:
    """A warning if the start of the file had to be taken for Windows-1252, which other code pages look like."""
    with open_text(path) as file:
        try:
            if file.encoding == "utf-8-sig":
                codecs.getincrementaldecoder("utf-8")().decode(file.buffer.read(1 << 20))
        except UnicodeDecodeError:
            return ["it is not UTF-8, and is read as Windows-1252; if names look wrong, save it as UTF-8"]
    return []
