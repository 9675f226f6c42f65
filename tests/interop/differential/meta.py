"""The meta commands."""

from base64 import b64decode, b64encode

from .draw import COUNTERS, LONGEST_KEY, line, rounded, unpadded

END = b"mn\r\n"


class Request:
    """Builds one meta command, whose flags are chosen at random."""

    def __init__(self, draw, verb, key):
        self.draw, self.verb, self.key = draw, verb, key
        self.flags = []
        self.cas = None
        # The limit of 250 bytes applies to the encoded key, so the longest key is never encoded.
        self.maybe(0.15 * (key != LONGEST_KEY), b"b")
        self.maybe(0.3, b"k")
        self.maybe(0.2, b"q")
        self.maybe(0.3, b"O%d" % draw.getrandbits(draw.choice([8, 64])))
        self.maybe(0.03, draw.choice([b"Phint", b"Lpath/"]))

    def maybe(self, probability, flag):
        if chosen := self.draw.chance(probability):
            self.flags.append(flag)
        return chosen

    def maybe_return_cas(self, probability):
        # Ask for the key too, so that the CAS value in the reply can be recorded for that key.
        if self.maybe(probability, b"c") and b"k" not in self.flags:
            self.flags.append(b"k")

    def maybe_on_blob(self, probability, flag):
        """Works like `maybe`, but never adds the flag if the key is a counter's.

        memcached keeps a counter's size and marks only if it can change the number in place, so its
        replies would depend on its memory layout.
        """
        return self.maybe(probability * (self.key not in COUNTERS), flag)

    def maybe_compare_cas(self, probability):
        if self.draw.chance(probability):
            self.cas = self.draw.cas(self.key)

    def maybe_override_cas(self):
        # The value is above any CAS value that a server generates, so both servers agree on which
        # of two values is older.
        self.maybe(0.05 * self.draw.recent, b"E%d" % (1 << 63 | self.draw.getrandbits(62)))

    def build(self, value=None):
        self.draw.shuffle(self.flags)
        key = b64encode(self.key) if b"b" in self.flags else self.key
        size, block = (None, b"") if value is None else (len(value), value + b"\r\n")

        def encode(tokens):
            compare = self.cas and b"C%d" % self.cas(tokens)
            return line(self.verb, key, size, *self.flags, compare) + block

        return encode


def get(draw):
    request = Request(draw, b"mg", draw.key())
    request.maybe(0.7, b"v")
    for flag in (b"f", b"l", b"t", b"u"):
        request.maybe(0.25, flag)
    request.maybe_return_cas(0.6)
    request.maybe_on_blob(0.3, b"s")
    request.maybe_on_blob(0.3, b"h")
    request.maybe_compare_cas(0.1 * draw.recent)
    request.maybe_override_cas()
    request.maybe_on_blob(0.15, b"N%d" % draw.ttl())
    request.maybe_on_blob(0.15, b"R%d" % (draw.ttl() + 50_000))
    request.maybe(0.1, b"T%d" % draw.expiry())
    return request.build()


def store(draw):
    mode = draw.choice([None, None, None, b"S", b"E", b"R", b"A", b"P"])
    joins = mode in (b"A", b"P")
    request = Request(draw, b"ms", draw.blob_key() if joins else draw.key())
    if mode:
        request.flags.append(b"M" + mode)
    request.maybe(0.4, b"F%d" % draw.flags())
    request.maybe(0.5, b"T%d" % draw.expiry())
    request.maybe(0.3 * joins * draw.recent, b"N%d" % draw.ttl())
    request.maybe_on_blob(0.2, b"I")
    request.maybe_return_cas(0.4)
    request.maybe_on_blob(0.2 * draw.recent, b"s")
    request.maybe_compare_cas(0.3)
    request.maybe_override_cas()
    return request.build(draw.value(request.key))


def delete(draw):
    request = Request(draw, b"md", draw.key())
    # x is sent only with I. With x alone, memcached keeps the CAS value and obeys T, and ringcached
    # does neither.
    if request.maybe_on_blob(0.5, b"I"):
        request.maybe(0.3 * draw.recent, b"x")
    request.maybe(0.3, b"T%d" % draw.ttl())
    request.maybe_compare_cas(0.3)
    request.maybe_override_cas()
    return request.build()


def count(draw):
    request = Request(draw, b"ma", draw.counter_key())
    request.maybe(0.6, b"v")
    request.maybe(0.3, b"t")
    request.maybe(0.6, b"M" + draw.choice([b"I", b"+", b"D", b"-"]))
    request.maybe(0.6, b"D%d" % draw.number())
    # memcached ignores T if the new number does not fit in place, so an mg sets the time again.
    ttl = b"T%d" % draw.ttl()
    repeat = line(b"mg", request.key, ttl) if request.maybe(0.2, ttl) else b""
    # memcached 1.6.18 ignores q when it creates the counter.
    may_create = request.key in COUNTERS and (draw.recent or b"q" not in request.flags)
    if request.maybe(0.4 * may_create, b"N%d" % draw.choice([0, draw.ttl()])):
        request.maybe(0.5, b"J%d" % draw.number())
    request.maybe_return_cas(0.4)
    request.maybe_compare_cas(0.2 * (request.key in COUNTERS))
    encode = request.build()
    return lambda tokens: encode(tokens) + repeat


def command(draw):
    return draw.choices([get, store, delete, count], weights=[45, 30, 10, 15])[0](draw)


def normal_flags(flags, tokens):
    key = next((flag[1:] for flag in flags if flag.startswith(b"k")), None)
    if b"b" in flags:
        key = b64decode(key)
    for flag in flags:
        name, token = flag[:1], flag[1:]
        if name == b"k":
            yield name + key
        elif name == b"c":
            yield b"c%d" % tokens.rank(key, int(token))
        elif name in (b"t", b"l"):
            yield name + b"%d" % rounded(int(token))
        elif name != b"b" and not (name == b"h" and b"X" in flags):
            yield flag


def replies(wire, tokens):
    while (reply := wire.line()) != b"MN":
        code, *flags = reply.split(b" ")
        if code.endswith(b"ERROR"):
            yield (reply.decode(),)
            continue
        value = [unpadded(wire.block(int(flags.pop(0))))] if code == b"VA" else []
        yield code.decode(), *normal_flags(flags, tokens), *value
