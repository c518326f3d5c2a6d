"""Remakes the README's picture from the demo. `make screenshot` runs it."""

import re
import shutil
import subprocess

from tests.support.site import COMMAND, ROOT
from tests.support.web import chromium

with (
    subprocess.Popen([*COMMAND, "demo", "--seconds", "40"], stdout=subprocess.PIPE, text=True) as demo,
    chromium(shutil.which("chromium"), []) as browse,
):
    page = browse(next(found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line))), 1280, 830)
    page.locator("#recent").get_by_role("button", name="Acknowledge").first.click()
    page.locator("#standing").get_by_text("pump house").click()
    page.wait_for_timeout(6000)
    page.screenshot(path=ROOT / "docs" / "page.png")
