"""Opening a report in Chromium, and asking the browser what it shows."""

import html
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from scripts.dev import BROWSERS

FLAGS = """
    --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --allow-file-access-from-files
""".split()  # noqa: SIM905
# A report allows no script, so the questions are put by a page around it.
FRAME = """<!DOCTYPE html><meta charset="utf-8"><pre id="answer"></pre>
<script>
function look(frame) {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  answer.textContent = JSON.stringify({
    text: page.body.innerText,
    tags: [...new Set(all("body *").map(each => each.localName))],
    bold: all("td b").map(each => each.innerText),
    images: all("img").map(each => each.naturalWidth),
    addresses: all("[src], [href]").map(
      each => (each.getAttribute("src") ?? each.getAttribute("href")).slice(0, 5)),
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  });
}
</script>
<iframe width="800" src="REPORT" onload="look(this)"></iframe>"""


def seen_in_browser(report):
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        required = os.environ.get("CI") and sys.platform == "linux"
        (pytest.fail if required else pytest.skip)("neither Chromium nor Chrome is on the PATH")
    frame = report.with_name("frame.html")
    frame.write_text(FRAME.replace("REPORT", report.name), "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    profile = f"--user-data-dir={report.with_name('profile')}"
    command = [browser, *FLAGS, *as_root, profile, "--dump-dom", frame.as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search(r'id="answer">(.*?)</pre>', page, re.S)[1]))
