"""The random choices that the three protocols share, and the normal form of replies."""

import random
import time
from collections import defaultdict

# The keys of counters. They are never appended to, because memcached may pad a counter with spaces,
# and those would then end up inside the value.
COUNTERS = [b"counter%d" % n for n in range(4)]
BLOBS = [b"k", b"END", b"caf\xc3\xa9:\x01\xff", b"L" * 180, *(b"blob%d" % n for n in range(8))]
LONGEST_KEY = b"K" * 250
UNKNOWN_CAS = 1 << 62
TTL_STEP = 100_000


class Draw(random.Random):
    """A seeded source of command parts. `reference` is the version of the memcached compared."""

    def __init__(self, seed, reference):
        super().__init__(seed)
        # An older memcached is not sent the newer meta flags, or commands that it gets wrong.
        self.recent = reference >= (1, 6, 45)
        self.now = int(time.time())

    def chance(self, probability):
        return self.random() < probability

    def key(self):
        return self.choice(COUNTERS) if self.chance(0.25) else self.blob_key()

    def blob_key(self):
        return self.choice([*BLOBS, LONGEST_KEY])

    def counter_key(self):
        """Returns a counter's key, or sometimes a key that holds text, to provoke the error.

        Callers must not send a CAS value with a key that holds text. If its value is empty and the
        CAS value is wrong, the two servers report different errors.
        """
        return self.choice(COUNTERS) if self.chance(0.9) else self.blob_key()

    def number(self):
        # memcached 1.6.18 sometimes reports a stored number of 2^63 or more as non-numeric.
        bits = 64 if self.recent else 40
        return self.choice([0, 1, 9, 10, self.randrange(1000), self.getrandbits(bits), 2**bits - 1])

    def value(self, key):
        if key in COUNTERS:
            return b"%d" % self.number()
        if self.chance(0.1):
            return self.choice([b"", b"x\r\n", b"x\r\nEND\r\nMN\r\n"])
        limit = self.choices([20, 300, 5000, 70_000], weights=[60, 30, 9, 1])[0]
        return b"x" + self.randbytes(self.randrange(limit))

    def flags(self):
        return self.choice([0, 0, 1, self.getrandbits(32), 2**32 - 1])

    def ttl(self):
        """Returns a time to live in seconds, which is far longer than a run."""
        return TTL_STEP * self.randint(1, 5)

    def expiry(self, signed=True):
        """Returns an expiry: never, relative, the longest relative, absolute, or already past."""
        if self.chance(0.05):
            return -1 if signed and self.chance(0.5) else 2_592_001
        return self.choice([0, 0, self.ttl(), self.ttl(), 2_592_000, self.now + self.ttl()])

    def cas(self, key):
        """Picks a recent CAS value of `key`, as a function from a server's CasTokens to it."""
        age = self.choice([0, 0, 0, 0, 1, 2])
        return lambda tokens: tokens.by_age(key, age)


class CasTokens:
    """The CAS values that one server has shown for each key, oldest first."""

    def __init__(self):
        self.seen = defaultdict(dict)

    def rank(self, key, token):
        """Returns the token's position among the CAS values that the key has had.

        Two servers agree on the ranks if the same commands change a key's CAS value on both.
        """
        return token and self.seen[key].setdefault(token, len(self.seen[key]) + 1)

    def by_age(self, key, age):
        tokens = list(self.seen[key])
        return tokens[-1 - age] if age < len(tokens) else UNKNOWN_CAS


def rounded(seconds):
    if seconds >= 1 << 31:  # memcached's time to live wraps if the command has expired the item
        return 0
    return seconds if seconds < 0 else round(seconds / TTL_STEP)


def unpadded(value):
    number = value.rstrip(b" ")
    return number if number.isdigit() else value


def line(*words):
    """Joins byte strings and numbers into a command line, and leaves out each None."""
    words = (b"%d" % word if isinstance(word, int) else word for word in words if word is not None)
    return b" ".join(words) + b"\r\n"
