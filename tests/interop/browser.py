"""Headless Chromium, driven through its DevTools pipe."""

import json
import os
import re
import subprocess
import tempfile
import time
from contextlib import contextmanager
from functools import partial

from support import TIMEOUT_S, wait_until

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]

# A script that runs before the page's own. It counts refreshes and failed requests, and shortens
# the pause between refreshes so that the tests wait less.
INSTRUMENTS = """{
  const { setTimeout, fetch } = window;
  window.seen = { refreshes: 0, failures: 0 };
  window.setTimeout = (action, ms) => (seen.refreshes++, setTimeout(action, ms / 5));
  window.fetch = (...request) => fetch(...request).catch(error => {
    seen.failures++;
    throw error;
  });
}"""


class Browser:
    def __init__(self, child):
        self.child, self.calls = child, 0

    def call(self, method, session=None, **params):
        self.calls += 1
        message = {"id": self.calls, "method": method, "params": params, **(session or {})}
        self.child.stdin.write(json.dumps(message).encode() + b"\0")
        self.child.stdin.flush()
        while (reply := self.receive()).get("id") != self.calls:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def receive(self):
        message = bytearray()
        while (byte := self.child.stdout.read(1)) != b"\0":
            assert byte, "Chromium has ended"
            message += byte
        return json.loads(message)


class Tab:
    """A tab with the status page."""

    def __init__(self, browser):
        target = browser.call("Target.createTarget", url="about:blank")
        session = browser.call("Target.attachToTarget", flatten=True, **target)
        self.call = partial(browser.call, session=session)
        self.call("Page.enable")
        self.call("Page.addScriptToEvaluateOnNewDocument", source=INSTRUMENTS)

    def open(self, address):
        self.call("Page.navigate", url=f"http://{address}/")
        # A page whose first answers are slow says "No answer" or "No figures" until they come.
        unready = ([], ["Connecting"], ["No answer"], ["No figures"])
        wait_until(lambda: self.texts("#health") not in unready)

    def evaluate(self, script):
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def texts(self, selector):
        """Returns the text of each element that matches the selector."""
        script = f"[...document.querySelectorAll({json.dumps(selector)})].map(e => e.textContent)"
        return self.evaluate(script)

    def expect(self, selector, pattern, meanwhile=lambda: None):
        """Waits until the texts of the matching elements, joined by "|", match `pattern`."""
        deadline = time.monotonic() + TIMEOUT_S
        while not (match := re.fullmatch(pattern, text := "|".join(self.texts(selector)))):
            assert time.monotonic() < deadline, f"{selector} is {text!r}, {self.texts('#problems')}"
            meanwhile()
            time.sleep(0.05)
        return match

    def await_refreshes(self, count, meanwhile=lambda: None):
        goal = self.evaluate("seen.refreshes") + count
        wait_until(lambda: (meanwhile(), self.evaluate("seen.refreshes") >= goal)[1])


@contextmanager
def start_browser():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # Chromium reads commands from descriptor 3 and answers on 4.
        script = 'exec chromium "$@" 3<&0 4>&1 </dev/null >&2'
        command = ["sh", "-c", script, "sh", *FLAGS, f"--user-data-dir={profile}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            try:
                yield Browser(child)
            finally:
                child.terminate()
