"""Real Chromium, driven through its DevTools pipe: a real mouse and keys, and no network."""

import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager

import pytest

_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --hide-scrollbars --remote-debugging-pipe"""
_NO_HOSTS = "--host-resolver-rules=MAP * ~NOTFOUND"
_PATIENCE = 300  # seconds
_SETTLED = """new Promise((resolve) => (function look() {
  const busy = document.readyState !== "complete" || document.querySelector("[aria-busy=true]");
  busy && !window.failures?.length ? setTimeout(look, 5) : resolve(window.failures);
})())"""
_KEEP_FAILURES = """window.failures = [];
addEventListener("error", (event) => failures.push(event.message));
addEventListener("unhandledrejection", (event) => failures.push(event.reason.stack));"""


@contextmanager
def chromium(profile):
    """Yield a `Tab`. Without Chromium the test is skipped, unless CI demands it."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        excuse = pytest.fail if os.environ.get("TORCHRECON_NEEDS_CHECKERS") else pytest.skip
        excuse("Chromium is not installed: see .ci/install-checkers")
    flags = [*_FLAGS.split(), _NO_HOSTS, f"--user-data-dir={profile}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    # Chromium reads commands from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()


class Tab:
    """Each action waits until the page has drawn, and fails if a script of the page has."""

    def __init__(self, process):
        self._process, self._received, self._sent, self._session = process, b"", 0, {}
        target = self.send("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.send("Target.attachToTarget", targetId=target, flatten=True)
        self.send("Page.enable")
        self.send("Page.addScriptToEvaluateOnNewDocument", source=_KEEP_FAILURES)

    def send(self, method, **parameters):
        self._sent += 1
        message = {"id": self._sent, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._next()).get("id") != self._sent:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path, width=1200, pixel_ratio=1):
        size = {"width": width, "height": 900, "deviceScaleFactor": pixel_ratio}
        self.send("Emulation.setDeviceMetricsOverride", mobile=width < 600, **size)
        self.send("Page.navigate", url=path.as_uri())
        self._settle()

    def run(self, script):
        answer = self.send(
            "Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, expression):
        """Return an expression in `it` for every element that matches."""
        elements = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"{elements}.map((it) => {expression})")

    def set(self, selector, value):
        event = "new Event('input', {bubbles: true})"
        assert self.each(selector, f"(it.value = {json.dumps(value)}, it.dispatchEvent({event}))")
        self._settle()

    def click(self, selector, across=0.5, down=0.5):
        """Click at these shares of an element's width and height."""
        box = self.each(selector, "(it.scrollIntoView(), it.getBoundingClientRect().toJSON())")[0]
        place = {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}
        for kind in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)
        self._settle()

    def press(self, key):
        self.send("Input.dispatchKeyEvent", type="rawKeyDown", key=key)
        self._settle()

    def _settle(self):
        assert not self.run(_SETTLED)

    def _next(self):
        while b"\0" not in self._received:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium hangs"
            piece = os.read(self._process.stdout.fileno(), 2**20)
            assert piece, "Chromium has stopped"
            self._received += piece
        message, _, self._received = self._received.partition(b"\0")
        return json.loads(message)
