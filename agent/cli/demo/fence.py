"""A simulated interrogator that writes lines into a pseudo-terminal."""

import itertools
import os
import select
import threading
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager

from tailwatch.drivers.simulator import Cable, Scene

CHANNELS = 300
RATE_HZ = 50
SPACING_M = 2.0

ROUND_S = 40
"""The intruder and the sun come back this often."""
_ROUNDS_WITH_INTRUDER = 90  # an hour
_INTRUSION_AT_S = 5  # soon after the warm-up, which takes under 3 s
_SUNSHINE_AT_S = 13
_LEAK_AT_S = 22
_WRITE_WAIT_S = 0.1  # how soon it notices a stop while nobody reads the port

SCRIPT = {
    0: "the fence is quiet, and the agent learns what is normal",
    _SUNSHINE_AT_S: "the sun comes out and warms the whole cable, which should raise no alarm",
    _LEAK_AT_S: "a slow change creeps in at 130 m and stays, as a leak would",
    **dict.fromkeys(
        range(_INTRUSION_AT_S, _ROUNDS_WITH_INTRUDER * ROUND_S, ROUND_S), "someone shakes the fence at 420 m"
    ),
}
"""What happens, by the second."""


def scripted_cable() -> Cable:
    """The cable on which `SCRIPT` plays. Sizes are in deviations of its noise."""
    scenes = [
        Scene(type="weather", start=_SUNSHINE_AT_S * RATE_HZ, frames=ROUND_S * RATE_HZ, size=1.5),
        Scene(type="leak", start=_LEAK_AT_S * RATE_HZ, frames=12 * RATE_HZ, channel=65, width=11, size=12.0),
    ]
    for number in range(_ROUNDS_WITH_INTRUDER):
        start_s = number * ROUND_S + _INTRUSION_AT_S
        scenes.append(Scene(type="intrusion", start=start_s * RATE_HZ, frames=RATE_HZ, channel=210, size=12.0))
    return Cable(CHANNELS, scenes, seed=1)


@contextmanager
def serial_fence() -> Iterator[tuple[str, threading.Thread]]:
    """Open a port. Gives its path, and the thread that sends frames into it once it is started."""
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    stop = threading.Event()
    thread = threading.Thread(target=_send, args=(master, stop), name="fence", daemon=True)
    try:
        yield os.ttyname(slave), thread
    finally:
        stop.set()
        if thread.is_alive():
            thread.join()
        os.close(master)
        os.close(slave)


def _send(master: int, stop: threading.Event) -> None:
    """Write each frame when it is due, and print the script along with them."""
    cable = scripted_cable()
    began_s = time.monotonic()
    for second in itertools.count():
        if second in SCRIPT:
            print(f"--- {SCRIPT[second]}\n", end="")  # one write, so that no alarm lands in the middle
        for number, frame in enumerate(cable.read(RATE_HZ), 1):
            line = ",".join(f"{value:.2f}" for value in frame) + "\n"
            _write(master, line.encode(), stop)
            next_due_s = began_s + second + number / RATE_HZ
            if stop.wait(max(next_due_s - time.monotonic(), 0.0)):
                return


def _write(master: int, data: bytes, stop: threading.Event) -> None:
    while data and not stop.is_set():
        _, writable, _ = select.select([], [master], [], _WRITE_WAIT_S)
        if writable:
            written = os.write(master, data)
            data = data[written:]
