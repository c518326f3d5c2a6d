"""`tailwatch demo`."""

import logging
import tempfile
import threading
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path

from tailwatch.agent.config import load
from tailwatch.agent.demo import fence
from tailwatch.agent.demo.broker import embedded_broker, free_port
from tailwatch.agent.service import logs
from tailwatch.agent.service.service import Service

from .main import UsageError
from .watch import Viewer

# On NumPy, because compiling for Numba would hold up a first run for longer than it saves.
_CONFIG = """\
[agent]
id = "demo"
state_dir = "state"
backend = "numpy"

[mqtt]
host = "127.0.0.1"
port = {broker}
protocol = "3.1.1"

[[source]]
name = "fence"
driver = "serial"
port = "{port}"
channels = {fence.CHANNELS}
rate_hz = {fence.RATE_HZ}
spacing_m = {fence.SPACING_M}

[[source.detector]]
type = "oddstream"

[[source.zone]]
name = "north gate"
from_m = 380
to_m = 460
severity = "critical"
"""


def main(arguments: Namespace) -> int:
    if find_spec("amqtt") is None:
        raise UsageError("the demo needs its embedded broker; install Tailwatch with the 'demo' extra")
    deadline = time.monotonic() + arguments.seconds
    logs.set_up(logging.ERROR)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tailwatch-demo-")), "demo.toml")
        stack.enter_context(embedded_broker(broker := free_port()))
        port, sender = stack.enter_context(fence.serial_fence())
        path.write_text(_CONFIG.format(broker=broker, port=port, fence=fence))
        print(f"A simulated fence sends {fence.CHANNELS} points through the serial port {port} to the agent.")
        print(f"Its config is {path}. This runs for {arguments.seconds:g} s, or until Ctrl-C.")

        viewer = Viewer(load(path).mqtt, "demo")
        stack.callback(viewer.close)
        viewer.run(lambda: not viewer.subscribed and time.monotonic() < deadline)
        service = Service(path)
        agent = threading.Thread(target=service.run, name="agent", daemon=True)
        agent.start()
        stack.callback(viewer.run, agent.is_alive)
        stack.callback(setattr, service, "stopping", True)
        viewer.run(lambda: agent.is_alive() and not service.running)
        time.sleep(0.3)  # for the port to open
        sender.start()
        viewer.run(lambda: agent.is_alive() and time.monotonic() < deadline)
        return 0 if agent.is_alive() else 1
    return 0
