"""The same random commands get the same replies from ringcached and from memcached.

Commands go out in pipelined batches, each over one of several connections. A batch is answered
before the next begins, so both servers run the commands in one order and a seed replays exactly.
"""

import random
from collections import Counter
from itertools import zip_longest

import pytest

from differential import binary, meta, text
from differential.draw import CasTokens, Draw
from nodes import Node
from support import Wire, client, wait_until

CONNECTIONS = 6
# The replies that every run must see. A run without them has not tested enough.
MUST_OCCUR = {
    text: {"VALUE", "STORED", "NOT_STORED", "EXISTS", "NOT_FOUND", "DELETED", "TOUCHED", "number"},
    meta: {"VA", "HD", "EN", "NS", "EX", "NF"},
    binary: {"get 0", "get 1", "set 0", "set 2", "append 5", "increment 0", "increment 6"},
}
MIXES = {"text": [text], "meta": [meta], "binary": [binary], "all": [text, meta, binary]}


class Side:
    """One of the two servers."""

    def __init__(self, node):
        self.wires = [Wire(node.port) for _ in range(CONNECTIONS)]
        self.tokens = CasTokens()

    def run(self, connection, protocol, batch):
        wire = self.wires[connection]
        self.sent = [command(self.tokens) for command in batch]
        wire.send(b"".join(self.sent) + protocol.END)
        return list(protocol.replies(wire, self.tokens))


def describe(sent, ours, theirs):
    lines = [f"  sent      {request!r:.400}" for request in sent]
    for our, their in zip_longest(ours, theirs):
        if our != their:
            return "\n".join([*lines, f"  we gave   {our!r:.600}", f"  memcached {their!r:.600}"])
        lines.append(f"  both gave {our!r:.200}")


@pytest.fixture
def reference(pytestconfig, cleanup):
    return cleanup.enter_context(Node(pytestconfig.getoption("reference"), "-t", "2", "-m", "256"))


def compare(node, reference, protocols, pytestconfig, draw_type=Draw, before_batch=lambda _: None):
    seed = pytestconfig.getoption("seed")
    version = tuple(map(int, client(reference.port).version().split(b".")))
    draw = draw_type(seed, version)
    ours, theirs = Side(node), Side(reference)
    occurred = Counter()

    for number in range(pytestconfig.getoption("batches")):
        before_batch(number)
        connection = draw.randrange(CONNECTIONS)
        protocol = protocols[connection % len(protocols)]
        batch = [protocol.command(draw) for _ in range(draw.choice([1, 1, 2, 5, 10, 50]))]
        expected = theirs.run(connection, protocol, batch)
        actual = ours.run(connection, protocol, batch)
        if actual != expected:
            detail = describe(ours.sent, actual, expected)
            pytest.fail(f"--seed={seed}, batch {number}:\n{detail}", pytrace=False)
        occurred.update(reply[0] for reply in actual)

    for protocol in protocols:
        assert MUST_OCCUR[protocol] <= set(occurred)


@pytest.mark.timeout(0)  # --batches sets the length, and each read has its own time limit
@pytest.mark.parametrize("mix", MIXES)
def test_random_commands_get_the_replies_that_memcached_gives(start, reference, mix, pytestconfig):
    compare(start("-m", "256"), reference, MIXES[mix], pytestconfig)


class CompressibleDraw(Draw):
    """Draws values that are made of a few words, so that they shrink with any dictionary."""

    def randbytes(self, n):
        return b"".join(self.choices([b"cache ", b"value ", b"memory "], k=n))[:n]


@pytest.mark.timeout(0)
def test_the_replies_are_the_same_with_compression_and_changing_dictionaries(
    start, reference, pytestconfig
):
    node = start("-m", "256", "--compress")
    teacher, fillers = client(node.port), [f"filler{n}" for n in range(2000)]
    seen = Counter()

    def stat(name):
        return float(teacher.stats()[name.encode()])

    def teach(number):
        """Makes the server learn a new dictionary, every 500 batches and after each flush."""
        if number % 500 == 0 or teacher.get(fillers[0]) is None:
            text = random.Random(number).randbytes(500).hex()
            teacher.set_many(dict.fromkeys(fillers, text))
            wait_until(lambda: stat("compress_ratio") > 10)
            seen["dictionaries"] += 1
        seen["batches with compressed items"] += stat("compress_items") > len(fillers)

    compare(node, reference, MIXES["all"], pytestconfig, CompressibleDraw, teach)
    assert seen["dictionaries"] > 1
    assert seen["batches with compressed items"] > pytestconfig.getoption("batches") / 2
