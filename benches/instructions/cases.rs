//! The requests that are counted: 20-byte keys and 100-byte values, as in the kit.

const VALUE: [u8; 100] = [b'v'; 100];

/// The state of a case's keys in the store when the counted requests run.
#[derive(Clone, Copy, PartialEq)]
pub enum StoredKeys {
    /// The keys are stored and have been read in this tick, so another read does not write their
    /// eviction marks again.
    Marked,
    /// The keys are stored but have not been read in this second, so every read writes its item's
    /// eviction mark.
    Unmarked,
    Absent,
    /// The keys are new and the store is full, so every set evicts an item.
    Evicting,
}

/// Whether a case runs with tracing, which means that `stats detail` is on and that a watcher
/// follows every `watch` topic.
#[derive(Clone, Copy, PartialEq)]
pub enum Tracing {
    Never,
    /// Tracing is on at first, and is turned off before the counted requests. The requests may cost
    /// no more than in the named case, where tracing was never on.
    Ended(&'static str),
    On,
}

pub struct Case {
    pub name: &'static str,
    pub keys: StoredKeys,
    pub tracing: Tracing,
    /// Whether callgrind counts the analysis of the sampled keys instead of the loop's work.
    pub counts_analysis: bool,
    /// The number of keys that arrive in one read from the socket.
    pub batch: usize,
    /// Appends the requests for one batch.
    pub write: fn(&mut Vec<u8>, &[CaseKey]),
    /// The minimum number of reply bytes for each key. The run checks this to show that the
    /// requests were really served.
    pub reply_bytes: usize,
}

pub type CaseKey = [u8; 20];

pub fn key(number: usize) -> CaseKey {
    let key = format!("key:{number:016}");
    key.as_bytes().try_into().expect("20 bytes")
}

const fn reads(name: &'static str, batch: usize, write: fn(&mut Vec<u8>, &[CaseKey])) -> Case {
    Case {
        name,
        keys: StoredKeys::Marked,
        tracing: Tracing::Never,
        counts_analysis: false,
        batch,
        write,
        reply_bytes: VALUE.len(),
    }
}

const fn sets(name: &'static str, write: fn(&mut Vec<u8>, &[CaseKey])) -> Case {
    Case {
        reply_bytes: "HD\r\n".len(),
        ..reads(name, 16, write)
    }
}

pub const CASES: &[Case] = &[
    reads("text-multiget", 100, |out, keys| list(out, "get", keys)),
    Case {
        keys: StoredKeys::Unmarked,
        ..reads("text-multiget-marking", 100, |out, keys| {
            list(out, "get", keys)
        })
    },
    Case {
        keys: StoredKeys::Absent,
        reply_bytes: 0,
        ..reads("text-multiget-misses", 100, |out, keys| {
            list(out, "get", keys)
        })
    },
    reads("text-multigets", 100, |out, keys| list(out, "gets", keys)),
    reads("meta-multiget", 100, |out, keys| {
        lines(out, "mg ", keys, b" v f\r\n")
    }),
    reads("binary-multiget", 100, |out, keys| {
        packets(out, 0x0d, keys, 0, b"")
    }),
    reads("text-get-pipelined", 16, text_gets),
    reads("text-get-alone", 1, text_gets),
    sets("text-set", text_sets),
    Case {
        keys: StoredKeys::Evicting,
        ..sets("text-set-evicting", text_sets)
    },
    sets("meta-set", |out, keys| {
        let end = [b" 100 T0\r\n", &VALUE[..], b"\r\n"].concat();
        lines(out, "ms ", keys, &end);
    }),
    sets("binary-set", |out, keys| {
        packets(out, 0x01, keys, 8, &VALUE)
    }),
    Case {
        tracing: Tracing::On,
        ..reads("text-get-traced", 16, text_gets)
    },
    Case {
        tracing: Tracing::Ended("text-get-pipelined"),
        ..reads("text-get-after-tracing", 16, text_gets)
    },
    Case {
        tracing: Tracing::Ended("text-set"),
        ..sets("text-set-after-tracing", text_sets)
    },
    Case {
        counts_analysis: true,
        ..reads("analysis-of-gets", 16, text_gets)
    },
    Case {
        counts_analysis: true,
        ..sets("analysis-of-sets", text_sets)
    },
];

pub fn text_gets(out: &mut Vec<u8>, keys: &[CaseKey]) {
    lines(out, "get ", keys, b"\r\n");
}

pub fn text_sets(out: &mut Vec<u8>, keys: &[CaseKey]) {
    let end = [b" 0 0 100\r\n", &VALUE[..], b"\r\n"].concat();
    lines(out, "set ", keys, &end);
}

fn list(out: &mut Vec<u8>, command: &str, keys: &[CaseKey]) {
    out.extend(command.as_bytes());
    lines(out, " ", keys, b"");
    out.extend(b"\r\n");
}

fn lines(out: &mut Vec<u8>, start: &str, keys: &[CaseKey], end: &[u8]) {
    for key in keys {
        out.extend([start.as_bytes(), key, end].concat());
    }
}

fn packets(out: &mut Vec<u8>, opcode: u8, keys: &[CaseKey], extras_len: u8, value: &[u8]) {
    for key in keys {
        let mut head = vec![0; 24 + usize::from(extras_len)];
        head[..5].copy_from_slice(&[0x80, opcode, 0, key.len() as u8, extras_len]);
        head[11] = extras_len + (key.len() + value.len()) as u8;
        out.extend([&head, &key[..], value].concat());
    }
}
