"""Writes each value's flag and score to an `.npz` file, without holding them in memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from tailwatch.agent.pipeline import Judgement

_TYPES = {"flag": np.dtype(np.bool_), "score": np.dtype(np.float64), "fault": np.dtype(np.bool_)}


class Scores:
    """With several detectors, `flag` is any of theirs and `score` the highest. `fault` is frozen or missing."""

    def __init__(self, spools: dict[str, IO[bytes]]) -> None:
        self._spools, self.frames = spools, 0

    def add(self, judgement: Judgement) -> None:
        """The next frames."""
        if not (verdicts := [opinion.verdict for opinion in judgement.opinions]):
            return
        arrays = {
            "flag": np.any([verdict.level for verdict in verdicts], axis=0),
            "score": np.fmax.reduce([verdict.score for verdict in verdicts]),
            "fault": judgement.fault,
        }
        for name, array in arrays.items():
            self._spools[name].write(np.ascontiguousarray(array, dtype=_TYPES[name]).data)
        self.frames += len(judgement.fault)


@contextmanager
def writing(path: Path, channels: int) -> Iterator[Scores]:
    """The file appears when the block ends without an error."""
    with ExitStack() as stack:
        folder = path.absolute().parent
        spools: dict[str, IO[bytes]] = {
            name: stack.enter_context(tempfile.TemporaryFile(dir=folder)) for name in _TYPES
        }
        scores = Scores(spools)
        yield scores
        with zipfile.ZipFile(path, "w") as archive:
            for name, spool in spools.items():
                header = {"descr": _TYPES[name].str, "fortran_order": False, "shape": (scores.frames, channels)}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member)
