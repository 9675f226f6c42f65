"""Random valid commands, and the normal form in which two servers' replies are compared.

text.py, meta.py and binary.py each offer the same three things:

    command(draw)       a random request: a function from a server's CasTokens to bytes
    END                 a request whose reply marks the end of a batch
    replies(wire, cas)  the replies up to that mark, in normal form

The normal form hides these differences, which docs/protocol.md lists, and no others:

    CAS values    each becomes its rank among the values that its key has had (CasTokens)
    clocks        the servers' seconds do not begin together, so times are rounded (rounded)
    padding       memcached may pad a counter that has shrunk with spaces (unpadded)
    base64 keys   memcached returns a key encoded or not as it was stored (meta.normal_flags)
    stale items   marking an item stale here also clears its "hit before" flag (meta.normal_flags)

Where memcached's reply depends on its memory layout, or an old version has a fault, the command is
not drawn, and a comment at that place says why.
"""
