import argparse
import os
import platform
from contextlib import suppress
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # as the command sets them
    os.environ.setdefault(variable, "1")

from benchmarks.measure import row  # noqa: E402
from tailwatch.kernels.backend import BackendError, select  # noqa: E402

from . import growth, library, service  # noqa: E402

PARTS = {
    part.__name__: part
    for part in (
        *(library.spot, library.oddstream, library.pdd, library.matrix_profile, library.codec),
        *(service.das, service.widest, service.sensors, service.start),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description="Run it on an idle machine.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}, growth (default: all)")
    parts = parser.parse_args().parts or [*PARTS, "growth"]
    if unknown := set(parts) - {*PARTS, "growth"}:
        parser.error(f"there is no part {unknown.pop()!r}; see --help")
    backends = {}
    for name in ("numpy", "numba", "cupy"):
        with suppress(BackendError):
            backends[name] = select(name)
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
    gpu = backends["cupy"].device if "cupy" in backends else "no GPU"
    print(f"{os.cpu_count()} cores of {model or platform.machine()}, Python {platform.python_version()}, {gpu}\n")

    row("Work", "Peer", "Target", *backends)
    row(*["---"] * (3 + len(backends)))
    for part in filter(PARTS.get, parts):
        for found in PARTS[part](backends):
            row(*found[:3], *(found.cells[name] for name in backends))
    if "growth" in parts:
        print()
        row("Detector", "From", "Time, wider", "Time, longer", "Memory, wider", "Memory, longer")
        row(*["---"] * 6)
        for kind, (channels, _, frames, _) in growth.CASES.items():
            factors = zip(*(growth.growth(kind, backend) for backend in backends.values()), strict=True)
            row(f"`{kind}`", f"{frames:,} x {channels:,}", *(" / ".join(f"{f:.1f}" for f in own) for own in factors))


if __name__ == "__main__":
    main()
