"""Options and fixtures of the interoperability tests, which scripts/interop runs.

A test takes `server` for a fresh server with default flags, or `start` to give its own flags. With
either fixture the test runs once on each IO driver. `launch` starts a server on the default driver,
and `start_proxy` starts twemproxy in front of some servers. All these processes are stopped when
the test ends.
"""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from signal import SIGKILL

import pytest

from browser import Tab, start_browser
from nodes import HOST, Node, Proxy, build, free_port
from support import accepts, run, wait_until

# A shared disk can stall for longer than the second after which flash evicts values.
os.environ["RINGCACHED_FLASH_WAIT_SECONDS"] = "30"


def pytest_addoption(parser):
    parser.addoption("--server", type=Path, help="the binary to test")
    parser.addoption("--reference", type=Path, default="/usr/bin/memcached", help="a memcached")
    parser.addoption("--seed", type=int, default=1, help="the seed of the differential test")
    parser.addoption("--batches", type=int, default=2000, help="batches in a differential run")


@pytest.fixture(scope="session")
def binary(pytestconfig):
    return pytestconfig.getoption("server") or build()


@pytest.fixture(scope="session")
def is_ringcached(binary):
    """False if --server names a memcached, which is a way to check the tests themselves."""
    return run(binary, "-V").startswith("ringcached")


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def launch(binary, cleanup):
    """Starts a server with the given flags. The test fails if it crashes or does not stop."""

    def launch(*flags, port=0):
        node = cleanup.enter_context(Node(binary, "-t", "2", *flags, port=port))
        cleanup.callback(stop_and_check, node)
        return node

    return launch


@pytest.fixture
def watched(launch):
    """Starts a server with --metrics, and stores that address in the node's `http` attribute."""

    def watched(*flags):
        port = free_port()
        address = f"{HOST}:{port}"
        node = launch("--metrics", address, *flags)
        node.http = address
        # The server binds this port after the one that `launch` has waited for.
        wait_until(lambda: accepts(port))
        return node

    return watched


@pytest.fixture(scope="session")
def shared_tab():
    with start_browser() as browser:
        yield Tab(browser)


@pytest.fixture
def tab(shared_tab):
    """An empty tab of Chromium. All tests share one, since starting a browser is slow."""
    yield shared_tab
    shared_tab.call("Page.navigate", url="about:blank")
    shared_tab.call("Emulation.clearDeviceMetricsOverride")
    shared_tab.call("Emulation.setEmulatedMedia", features=[])


def stop_and_check(node):
    # If the exit status is known before the stop, the test has ended the server itself.
    killed_by_test = node.child.returncode == -SIGKILL
    node.stop()
    print(node.log())
    assert killed_by_test or node.child.returncode == 0


@pytest.fixture(params=["uring", "epoll"])
def start(request, launch, is_ringcached):
    return partial(launch, "--io", request.param) if is_ringcached else launch


@pytest.fixture
def server(start):
    return start()


@pytest.fixture
def start_proxy(cleanup):
    """Starts twemproxy over a map from name to node."""

    def start_proxy(nodes, port=0):
        addresses = {name: node.address for name, node in nodes.items()}
        return cleanup.enter_context(Proxy(addresses, port))

    return start_proxy
