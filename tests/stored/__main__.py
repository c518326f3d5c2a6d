import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.stored import SOURCES, set_up
from tests.support.broker import Broker
from tests.support.site import Site

with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker, Site(Path(folder), broker) as site:
    set_up(site)
    broker.stop()  # so that the events stay in the outbox
    site.start()
    site.until(lambda: len(list(site.state.glob("checkpoint-*.npz"))) == len(SOURCES))
    time.sleep(3)
    site.command("ack", "--all")
    site.command("shelve", "--source", "sensors", "--channels", "s1", "--for", "7d")
    site.command("relearn", "--source", "sensors", "--channels", "s1")
    site.stop()
    shutil.make_archive(str(Path(__file__).with_name(sys.argv[1])), "zip", site.state)
