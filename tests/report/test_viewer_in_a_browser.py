import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from torchrecon.report.page import Section, render_page
from torchrecon.report.viewer import image_viewer

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --dump-dom"""
# Moves the sliders as a reader would, and leaves the index of the brightest pixel in the title.
READER = """<script>addEventListener("load", () => {
  document.title = JSON.stringify([[0, 0], [2, 0], [1, 1]].map((place) => {
    document.querySelectorAll(".slider input").forEach((slider, axis) => {
      slider.value = place[axis];
      slider.dispatchEvent(new Event("input", { bubbles: true }));
    });
    const pixels = document.querySelector(".image").getContext("2d").getImageData(0, 0, 5, 4).data;
    return pixels.filter((_, byte) => byte % 4 === 0).findIndex((red) => red > 200);
  }));
});</script>"""


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_the_sliders_show_the_chosen_frame_and_slice(tmp_path):
    series = np.eye(20)[3:9].reshape(3, 2, 4, 5)
    page = render_page("", "", [Section("Images", [image_viewer({"a": series}, (1, 1, 1))])])
    (tmp_path / "page.html").write_text(page + READER, encoding="utf-8")
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)
    command = [BROWSER, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    address = (tmp_path / "page.html").as_uri()
    shown = subprocess.run([*command, address], capture_output=True, text=True, timeout=120).stdout
    assert json.loads(re.search("<title>(.*?)</title>", shown)[1]) == [3, 7, 6]
