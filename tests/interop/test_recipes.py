"""The transcripts in docs/protocol.md are what the server really says."""

import re

import pytest

from support import ROOT, Wire

MANUAL = (ROOT / "docs/protocol.md").read_text()
TRANSCRIPTS = re.findall(r"^```transcript\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL)
assert TRANSCRIPTS


@pytest.mark.parametrize("transcript", TRANSCRIPTS, ids=range(len(TRANSCRIPTS)))
def test_a_recipe_runs_as_printed(server, transcript):
    clients = {"A> ": Wire(server.port), "B> ": Wire(server.port)}
    real_cas = {}
    for line in transcript.splitlines():
        speaker, text = line[:3], line[3:]
        if speaker in clients:
            wire = clients[speaker]
            request = re.sub(r"(?<= C)\d+", lambda printed: real_cas[printed[0]], text)
            wire.send(f"{request}\r\n".encode())
            continue
        reply = wire.line().decode()
        if (printed := re.search(r"(?<= c)\d+", text)) and (real := re.search(r" c(\d+)", reply)):
            real_cas[printed[0]] = real[1]
            reply = reply.replace(real[1], printed[0])
        assert reply == text
