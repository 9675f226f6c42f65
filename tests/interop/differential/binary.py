"""The binary protocol."""

import struct

from .draw import BLOBS, COUNTERS, LONGEST_KEY, unpadded

# Magic, opcode, key length, extras length, data type, status, body length, opaque, CAS.
HEADER = struct.Struct(">BBHBBHIIQ")
# A request's opaque is its key's index in this list. So the CAS value in a reply can be recorded
# for the right key, even if the reply does not carry the key.
KEYS = [b"", *COUNTERS, *BLOBS, LONGEST_KEY]
NOOP = 0x0A
OPCODES = {  # plain, quiet
    "get": (0x00, 0x09),
    "getk": (0x0C, 0x0D),
    "gat": (0x1D, 0x1E),
    "gatk": (0x23, 0x24),
    "touch": (0x1C, 0x1C),
    "set": (0x01, 0x11),
    "add": (0x02, 0x12),
    "replace": (0x03, 0x13),
    "append": (0x0E, 0x19),
    "prepend": (0x0F, 0x1A),
    "increment": (0x05, 0x15),
    "decrement": (0x06, 0x16),
    "delete": (0x04, 0x14),
    "flush": (0x08, 0x18),
}
NAMES = {opcode: name for name, pair in OPCODES.items() for opcode in pair}
DO_NOT_CREATE = 0xFFFFFFFF


def packet(opcode, key=b"", extras=b"", value=b"", cas=0):
    body = extras + key + value
    fields = (0x80, opcode, len(key), len(extras), 0, 0, len(body), KEYS.index(key), cas)
    return HEADER.pack(*fields) + body


END = packet(NOOP)


def request(draw, name, key=b"", extras=b"", value=b"", cas_chance=0):
    opcode = OPCODES[name][draw.chance(0.3)]
    cas = draw.cas(key) if draw.chance(cas_chance) else lambda _tokens: 0
    return lambda tokens: packet(opcode, key, extras, value, cas(tokens))


def retrieve(draw):
    return request(draw, draw.choice(["get", "getk"]), draw.key())


def touch(draw):
    extras = struct.pack(">I", draw.expiry(signed=False))
    return request(draw, draw.choice(["gat", "gatk", "touch"]), draw.key(), extras)


def store(draw):
    name, key = draw.choice(["set", "set", "add", "replace"]), draw.key()
    extras = struct.pack(">II", draw.flags(), draw.expiry(signed=False))
    return request(draw, name, key, extras, draw.value(key), cas_chance=0.3)


def join(draw):
    name, key = draw.choice(["append", "prepend"]), draw.blob_key()
    return request(draw, name, key, value=draw.value(key), cas_chance=0.3)


def count(draw):
    name, key = draw.choice(["increment", "decrement"]), draw.counter_key()
    creates = key in COUNTERS and draw.chance(0.6)
    expiry = draw.expiry(signed=False) if creates else DO_NOT_CREATE
    extras = struct.pack(">QQI", draw.number(), draw.number(), expiry)
    return request(draw, name, key, extras, cas_chance=0.2 * (key in COUNTERS))


def delete(draw):
    return request(draw, "delete", draw.key(), cas_chance=0.3)


def flush(draw):
    return request(draw, "flush", extras=draw.choice([b"", bytes(4)]))


WEIGHTS = {retrieve: 30, touch: 10, store: 30, join: 10, count: 14, delete: 6, flush: 0.1}


def command(draw):
    return draw.choices(list(WEIGHTS), WEIGHTS.values())[0](draw)


def replies(wire, tokens):
    while True:
        header = HEADER.unpack(wire.read(HEADER.size))
        magic, opcode, key_size, extras_size, data_type, status, size, opaque, cas = header
        assert (magic, data_type) == (0x81, 0)
        body = wire.read(size)
        if opcode == NOOP:
            return
        extras, rest = body[:extras_size], body[extras_size:]
        key, value = rest[:key_size], rest[key_size:]
        rank = tokens.rank(KEYS[opaque], cas)
        yield f"{NAMES[opcode]} {status}", opcode, KEYS[opaque], rank, extras, key, unpadded(value)
