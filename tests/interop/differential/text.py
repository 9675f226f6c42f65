"""The classic text commands."""

from .draw import line, unpadded

END = b"version\r\n"


def noreply(draw):
    return b"noreply" if draw.chance(0.15) else None


def fixed(request):
    return lambda _tokens: request


def store(draw):
    verb = draw.choice([b"set", b"set", b"add", b"replace", b"append", b"prepend"])
    key = draw.blob_key() if verb.endswith(b"pend") else draw.key()
    value = draw.value(key)
    head = line(verb, key, draw.flags(), draw.expiry(), len(value), noreply(draw))
    return fixed(head + value + b"\r\n")


def compare_and_swap(draw):
    key = draw.key()
    value, cas, quiet = draw.value(key), draw.cas(key), noreply(draw)
    words = (b"cas", key, draw.flags(), draw.expiry(), len(value))
    return lambda tokens: line(*words, cas(tokens), quiet) + value + b"\r\n"


def retrieve(draw):
    verb = draw.choice([b"get", b"gets", b"gets", b"gat", b"gats"])
    expiry = draw.expiry() if verb.startswith(b"gat") else None
    count = draw.choices([1, 3, 70], weights=[60, 38, 2 if expiry is None else 0])[0]
    return fixed(line(verb, expiry, *(draw.key() for _ in range(count))))


def count(draw):
    verb = draw.choice([b"incr", b"decr"])
    return fixed(line(verb, draw.counter_key(), draw.number(), noreply(draw)))


def touch(draw):
    return fixed(line(b"touch", draw.key(), draw.expiry(), noreply(draw)))


def delete(draw):
    return fixed(line(b"delete", draw.key(), 0 if draw.chance(0.1) else None, noreply(draw)))


def flush(draw):
    return fixed(line(b"flush_all", 0 if draw.chance(0.5) else None, noreply(draw)))


WEIGHTS = {
    store: 30,
    compare_and_swap: 12,
    retrieve: 35,
    count: 12,
    touch: 5,
    delete: 5,
    flush: 0.1,
}


def command(draw):
    return draw.choices(list(WEIGHTS), WEIGHTS.values())[0](draw)


def replies(wire, tokens):
    while not (reply := wire.line()).startswith(b"VERSION "):
        if reply.startswith(b"VALUE "):
            _, key, flags, size, *cas = reply.split(b" ")
            ranks = [tokens.rank(key, int(token)) for token in cas]
            yield "VALUE", key, flags, *ranks, unpadded(wire.block(int(size)))
        else:
            yield "number" if reply.isdigit() else reply.decode(), reply
