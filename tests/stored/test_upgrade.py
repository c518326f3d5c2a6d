import shutil
from pathlib import Path

import pytest

from tests.stored import FRAMES, SOURCES, set_up, write


@pytest.mark.parametrize("frozen", sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def test_the_state_of_an_earlier_release_opens_whole(site, frozen):
    shutil.unpack_archive(frozen, site.state)
    set_up(site)
    site.start()
    waiting = site.event(seq=1, source="tank", state="raised")
    for name in SOURCES:
        write(site, name, FRAMES, FRAMES + 80, high=True)
    site.event(id=waiting["id"], state="cleared")
    for name in SOURCES:  # only the new frames are read, and they are judged without a warm-up
        site.until(lambda name=name: site.health(name).get("frames") == 80)
        site.until(lambda name=name: [e for e in site.room.find(source=name, state="raised") if e["frames"][1] >= 1275])
    assert {event["kind"] for event in site.room.events} == {"anomaly"}
