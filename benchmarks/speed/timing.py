"""Times rivals in turn, so that a busy spell of the machine hits them all."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple


class Row(NamedTuple):
    """`cells` are by backend."""

    work: str
    peer: str
    target: str
    cells: Mapping[str, str]


def race(rivals: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Each one's least seconds, after a round that compiles and warms up."""
    best = dict.fromkeys(rivals, float("inf"))
    for number in range(rounds + 1):
        for name, run in rivals.items():
            began = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - began) if number else best[name]
    return best


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}' if value >= 10 else f'{value:.2g}'):,.9g}"


def span(seconds: float) -> str:
    unit, size = next(
        (unit, size) for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= size
    )
    return f"{figure(seconds / (size or 1e-9))} {unit}"


def against(work: str, peer: str, target: str, seconds: Mapping[str, float], each: str = "") -> Row:
    """`seconds` has the peer's under "peer"."""
    cells = {name: f"{figure(seconds['peer'] / own)}x, {span(own)}" for name, own in seconds.items() if name != "peer"}
    return Row(work, f"{peer}: {span(seconds['peer'])}{each}", target, cells)
