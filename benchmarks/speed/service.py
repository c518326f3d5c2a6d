"""The agent as a process, between a simulated instrument and Mosquitto."""

import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tests.support.broker import Broker
from tests.support.instruments import optodas, optodas_header
from tests.support.site import Site, serial, toml
from tests.support.web import Web

from .library import Backends
from .timing import Row, figure, span

RATE_HZ, FRAMES_A_MESSAGE = 2000, 100
_QUIET_S, _EVENT_S = 50, 5  # `auto` guards after 32 s
_WIDTHS = (20_000, 30_000, 40_000, 50_000, 60_000, 80_000, 100_000)


@contextmanager
def _site() -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker, Site(Path(folder), broker) as site:
        yield site


def _cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _peak_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1.024e-3


def _send(stream: Any, pid: int, channels: int, quiet_s: float, event_s: float) -> tuple[int, float]:
    """Noise in real time, at last loud at 20 points in the middle. Gives the frames, and the cores `pid` took."""
    random = np.random.default_rng(0)
    pool = random.integers(-300, 300, (FRAMES_A_MESSAGE + 200) * channels, dtype=np.int16)
    stream.recv()
    count, size = round((quiet_s + event_s) * RATE_HZ / FRAMES_A_MESSAGE), FRAMES_A_MESSAGE * channels
    began, start_ns, before = time.monotonic(), time.time_ns(), _cpu_s(pid)
    for number in range(count):
        due = number * FRAMES_A_MESSAGE / RATE_HZ
        message = np.empty(4 + size, dtype=np.int16)
        message[:4].view(np.int64)[0] = start_ns + round(due * 1e9)
        message[4:] = pool[random.integers(len(pool) - size) :][:size]
        if due >= quiet_s:
            message[4:].reshape(-1, channels)[:, channels // 2 :][:, :20] *= 5
        time.sleep(max(began + due - time.monotonic(), 0))
        stream.send(message, copy=False)
    seconds = time.monotonic() - began
    return count * FRAMES_A_MESSAGE * (seconds < quiet_s + event_s + 1), (_cpu_s(pid) - before) / seconds


def _header(channels: int) -> bytes:
    return optodas_header(channels, FRAMES_A_MESSAGE, dt=1000 / RATE_HZ, dx=5.0)


def _receive(port: int) -> None:
    import zmq

    stream = zmq.Context().socket(zmq.SUB)
    stream.subscribe(b"")
    stream.connect(f"tcp://127.0.0.1:{port}")
    while True:
        stream.recv(copy=False)


def _receiving(channels: int) -> float:
    """The cores that it takes merely to receive the bytes."""
    with optodas(_header(channels)) as (stream, port):
        (process := multiprocessing.get_context("spawn").Process(target=_receive, args=[port])).start()
        try:
            return _send(stream, process.pid or 0, channels, 20, 0)[1]
        finally:
            process.kill()
            process.join()


class Das(NamedTuple):
    held: bool  # every frame was judged, within one core, and the event reached the subscriber
    cores: float
    megabytes: float


def _browse(web: Web, done: threading.Event) -> None:
    """Fetches the whole waterfall each second, where the page fetches only new rows."""
    while not done.wait(1):
        with suppress(OSError):
            web.ask("/api/waterfall", source="das", headers={"Accept-Encoding": "gzip"})


def watch_cable(backend: str, channels: int, web: Web | None = None) -> Das:
    with _site() as site, optodas(_header(channels)) as (stream, port):
        keys = toml(name="das", driver="optodas", host="127.0.0.1", port=port, queue_mb=channels / 100)
        stages = 'stage = [{type = "band_energy", bands_hz = [[5, 40], [40, 200]]}, {type = "log"}]\n'
        page = web.section("history_s = 30\n") if web else ""
        site.configure(page, f"[[source]]\n{keys}{stages}", backend=backend, health_every_s=1)
        pid = site.start().pid
        if web:
            site.callback((done := threading.Event()).set)
            threading.Thread(target=_browse, args=(web, done)).start()
        frames, cores = _send(stream, pid, channels, _QUIET_S, _EVENT_S)
        time.sleep(2.5)
        health, middle = site.health("das"), channels // 2 + 10
        found = any(e["channels"][0] <= middle <= e["channels"][1] for e in site.room.find(kind="anomaly"))
        whole = (health["frames"], health["drops"], health["missed"]) == (frames, 0, 0)
        return Das(whole and found and cores < 1, cores, _peak_mb(pid))


def das(backends: Backends) -> Iterator[Row]:
    receiving, runs = _receiving(10_000), {name: watch_cable(name, 10_000) for name in backends}
    cells = {
        name: f"{'No drops' if run.held else 'FAILS'}, {run.cores:.2f} cores, {figure(run.cores / receiving)}x that"
        for name, run in runs.items()
    }
    work = "Raw DAS, 10,000 x 2 kHz, two bands through `auto`"
    yield Row(work, f"Receiving: {receiving:.3f} cores", "No drops, one core", cells)
    yield Row("Its memory", "", "500 MB", {name: f"{run.megabytes:.0f} MB" for name, run in runs.items()})
    runs = {name: watch_cable(name, 10_000, Web()) for name in backends}
    cells = {
        name: f"{'No drops' if run.held else 'FAILS'}, {run.cores:.2f} cores, {run.megabytes:.0f} MB"
        for name, run in runs.items()
    }
    yield Row("The same, with its whole waterfall fetched each second", "", "", cells)


def widest(backends: Backends) -> Iterator[Row]:
    """By bisection. The sender shares the machine, and a width at which it falls behind counts as not held."""
    cells = dict.fromkeys(backends, f"Under {_WIDTHS[0]:,}")
    for name in backends:
        widths = _WIDTHS
        while widths:
            middle = len(widths) // 2
            if (run := watch_cable(name, widths[middle])).held:
                cells[name] = f"{widths[middle]:,}, {run.cores:.2f} cores"
            widths = widths[middle + 1 :] if run.held else widths[:middle]
    yield Row("The widest such cable that holds", "", "", cells)


def _watch_sensors(backend: str) -> tuple[float, float, float]:
    """Seconds until ready, the 99th percentile of the delay, and the most memory."""
    random, arrived = np.random.default_rng(0), {}
    with _site() as site:
        rest = 'detector = [{type = "auto"}, {type = "limits", high = 2.4}]\nalarm.clear_after = 1\n'
        names = [f"s{k}" for k in range(16)]
        site.configure(serial(device := site.device(), rest, channels=names), backend=backend)
        site.start()
        site.stop()
        began = time.monotonic()
        site.start()
        ready = time.monotonic() - began
        site.attach(device)
        for _ in range(5):  # until the searches of `auto` have their full memory
            site.feed(device, random.normal(size=(1000, 16)))
        site.until(lambda: not site.room.latest("health")["outbox"]["depth"])
        sent = {}
        for frame in range(5000, 7000):  # the noise passes the limit in one frame of eight, at any place in a tick
            values = random.normal(size=(1, 16))
            sent[frame] = time.monotonic()
            device.send(values)
            time.sleep(0.05)
        alarms = (message for message in site.room.messages if "/alarm/" in message.topic)
        for message, event in zip(alarms, site.room.events, strict=False):
            if event["frames"] and event["frames"][1] in sent:
                arrived.setdefault(event["frames"][1], message.timestamp)
        delays = [at - sent[frame] for frame, at in arrived.items()]
        assert len(delays) >= 300
        return ready, float(np.quantile(delays, 0.99)), _peak_mb(site.agent.pid)


def sensors(backends: Backends) -> Iterator[Row]:
    runs = {name: _watch_sensors(name) for name in backends}
    work = "Deciding frame to subscriber, 16 serial sensors, 99%"
    yield Row(work, "", "50 ms", {name: span(run[1]) for name, run in runs.items()})
    yield Row("Their memory", "", "NumPy 100 MB", {name: f"{run[2]:.0f} MB" for name, run in runs.items()})
    yield Row("Their start to ready, warm", "", "3 s", {name: span(run[0]) for name, run in runs.items()})


def start(backends: Backends) -> Iterator[Row]:
    """The config that loads the most: scikit-learn, SciPy's FFT and most kernels."""
    cells = {}
    for name in backends:
        with _site() as site:
            kinds = ", ".join(f'{{type = "{kind}"}}' for kind in ("auto", "oddstream", "dspot"))
            rest = f'stage = {{type = "band_energy"}}\ndetector = [{kinds}]\n'
            site.configure(serial(site.device(), rest, channels=640, rate_hz=100), backend=name)

            def restart(site: Site = site) -> float:
                began = time.monotonic()
                site.start()
                seconds = time.monotonic() - began
                site.stop()
                return seconds

            cells[name] = span(float(np.median([restart() for _ in range(4)][1:])))
    yield Row("Start to ready, band energy and three detectors", "", "3 s", cells)
