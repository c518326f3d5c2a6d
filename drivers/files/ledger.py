"""How far each file of a folder has been read. It is kept in the source's bookmarks."""

from collections.abc import Iterable
from contextlib import suppress

import msgspec

from ..base import Bookmarks
from .listing import Stamp
from .reader import Reader, digest
from .splice import Tail

VERSION = 1
_STATE = "state"
_GONE_KEPT = 1000  # entries of files that are gone, which may come back under another name


class Entry(msgspec.Struct, array_like=True):
    """One file. `stamp` is as it was when last read, and `whole` says that nothing was left then."""

    stamp: Stamp
    whole: bool = True
    fingerprint: str = ""
    position: int = 0
    skipped_under: str = ""  # a digest of the options with which it could not be read


class State(msgspec.Struct):
    """What holds for the whole folder. `label` is the fibre or table being followed under `pattern`."""

    version: int = VERSION
    tail: Tail = msgspec.field(default_factory=Tail)
    label: str = ""
    pattern: str = ""
    of_instrument: bool = False  # an instrument's files have been seen under it


class Ledger:
    """Keys are digests of paths within the folder, so the folder may move. It works on the `stored` mapping."""

    def __init__(self, stored: dict[str, str], options: str) -> None:
        self._stored, self._options = stored, options
        self._changes: dict[str, str | None] = {}
        self.is_new, self.state = _STATE not in stored, State()
        with suppress(KeyError, msgspec.MsgspecError):
            self.state = msgspec.json.decode(stored[_STATE], type=State)
        self._keys = {entry.fingerprint: key for key in stored if (entry := self._entry(key))}

    def _entry(self, key: str) -> Entry | None:
        try:
            return msgspec.json.decode(self._stored[key], type=Entry)
        except (KeyError, msgspec.MsgspecError):
            return None

    def knows(self, name: str) -> bool:
        """Whether a file of this name has been dealt with before."""
        return digest(name) in self._stored

    def is_done(self, name: str, stamp: Stamp) -> bool:
        """Whether it has been read or skipped as it is now. Inodes do not count, as shares renumber them."""
        entry = self._entry(digest(name))
        return bool(
            entry and entry.whole and entry.stamp[:2] == stamp[:2] and entry.skipped_under in ("", self._options)
        )

    def position(self, name: str, stamp: Stamp, reader: Reader) -> int:
        """Where to go on, also if it has been renamed or copied."""
        fingerprint, dated = reader.fingerprint(), reader.start_ns is not None
        positions = [0]
        for key in (digest(name), self._keys.get(fingerprint, "")):
            if (entry := self._entry(key)) and entry.fingerprint == fingerprint:
                # Without a date, two files may well begin alike.
                same = (key == digest(name) or entry.stamp.inode == stamp.inode) and stamp.size >= entry.stamp.size
                positions.append(entry.position if dated or same else 0)
        return max(positions)

    def note(self, name: str, entry: Entry) -> None:
        """Replace a file's entry. That of another file that had the name is kept, as it may have been renamed."""
        key = digest(name)
        if (old := self._entry(key)) and old.position and old.fingerprint != entry.fingerprint:
            self._set(digest(name, old.fingerprint), old)
        self._set(key, entry)

    def skip(self, name: str, stamp: Stamp) -> None:
        """Leave it alone until it changes, or the options do."""
        old = self._entry(digest(name)) or Entry(stamp)
        self._set(digest(name), Entry(stamp, True, old.fingerprint, old.position, self._options))

    def _set(self, key: str, entry: Entry) -> None:
        self._stored[key] = self._changes[key] = msgspec.json.encode(entry).decode()
        self._keys[entry.fingerprint] = key

    def __len__(self) -> int:
        return len(self._stored)

    def prune(self, present: Iterable[str]) -> None:
        """Forget all but the latest of the files that are gone."""
        kept = {_STATE, *map(digest, present)}
        gone = [(entry.stamp.mtime_ns, key, entry) for key in self._stored.keys() - kept if (entry := self._entry(key))]
        for _, key, entry in sorted(gone)[:-_GONE_KEPT]:
            del self._stored[key]
            self._changes[key] = None
            if self._keys.get(entry.fingerprint) == key:
                del self._keys[entry.fingerprint]

    def changes(self) -> Bookmarks:
        """Since the last call."""
        self._stored[_STATE] = msgspec.json.encode(self.state).decode()
        changes, self._changes = self._changes, {}
        return changes | {_STATE: self._stored[_STATE]}
