"""The memory of `tailwatch replay` for a file and for one ten times as long: `python -m benchmarks.files`."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.support.recordings import das_patch, silixa
from tests.support.site import COMMAND

CHANNELS = 500


def values(frames: int) -> np.ndarray:
    return np.random.default_rng(0).integers(-999, 999, (frames, CHANNELS), dtype=np.int16)


def traces(path: Path, count: int) -> None:
    path.mkdir()
    for number, row in enumerate(values(count)):
        (path / f"{number}.xml").write_bytes(silixa(number, row))


WRITERS = {
    "a.csv": lambda path, times: np.savetxt(path, values(10_000 * times), "%d", ","),
    "a.npy": lambda path, times: np.save(path, values(20_000 * times)),
    "a.h5": lambda path, times: das_patch(0, values(20_000 * times)).io.write(path, "dasdae"),
    "traces": lambda path, times: traces(path, 500 * times),
}


def most_megabytes(path: Path) -> float:
    # The child reports for itself, since the kernel's account of it starts at its parent's size.
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    start = f"{report}; import tailwatch.agent.cli.__main__"
    arguments = ["replay", str(path), "--backend", "numpy", "--detector", "limits", "--set", "high=1e4"]
    out = subprocess.run([COMMAND[0], "-c", start, *arguments], capture_output=True, text=True, check=True).stdout
    return int(out.partition("VmHWM:")[2].split()[0]) * 1.024e-3


if __name__ == "__main__":
    for name, write in WRITERS.items():
        cells = []
        for times in (1, 10):
            with tempfile.TemporaryDirectory() as scratch:
                write(path := Path(scratch) / name, times)
                size = sum(map(os.path.getsize, path.iterdir() if path.is_dir() else [path]))
                cells.append(f"{most_megabytes(path):.0f} MB for {size / 1e6:.0f} MB")
        print("|", name, "|", " | ".join(cells), "|", flush=True)
