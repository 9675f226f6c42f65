//! Runs one case through a connection that has no socket. This code runs in the child process that
//! callgrind measures.

use ringcached::internals::Topics;
use ringcached::internals::harness::{ClientLink, Rig, Setup};

use crate::cases::{self, Case, CaseKey, StoredKeys, Tracing};

/// The number of keys that each case requests while callgrind counts.
pub const KEYS: usize = 16_000;
/// The function within which callgrind counts.
pub const COUNTED_FUNCTION: &str = "*::run::counted";

/// The store's memory limit. `FULL_KEYS` items fill a store of this size, and leave its index about
/// as full as the index of a large store.
const FULL_MEGABYTES: u64 = 16;
const FULL_KEYS: usize = 120_000;
/// The number of items in the cases that do not evict. They fill three quarters of the smallest
/// index.
const STORED_KEYS: usize = 30_000;
/// A store of this size halves its sample for `stats sizing` so many times if it keeps getting a
/// million requests a second.
const SAMPLE_HALVINGS: u32 = 3;

pub fn run(case: &Case) {
    let mut setup = Setup::default();
    setup.options.memory_bytes = FULL_MEGABYTES << 20;
    // Keep the hot-key sampler from taking samples. It takes a fixed number a second, so they are
    // no cost per key. The sampler still counts every request, and that cost is measured.
    setup.rules.dump = false;
    let mut rig = Rig::new(setup);
    (rig.service.analysis).skip_to_lasting_load(&rig.service.store, SAMPLE_HALVINGS, rig.now());
    let mut watcher = (case.tracing != Tracing::Never).then(|| {
        rig.service.prefixes.set_enabled(true);
        rig.service.watchers.add(Topics(u8::MAX))
    });
    let stored = match case.keys {
        StoredKeys::Evicting => FULL_KEYS,
        _ => STORED_KEYS,
    };
    let stored_keys: Vec<CaseKey> = (0..stored).map(cases::key).collect();
    prepare(&mut rig, cases::text_sets, &stored_keys);
    if case.keys != StoredKeys::Evicting {
        prepare(&mut rig, cases::text_gets, &stored_keys);
    }
    rig.advance(1000);
    if case.keys == StoredKeys::Marked {
        prepare(&mut rig, cases::text_gets, &stored_keys);
    }
    if let Tracing::Ended(_) = case.tracing {
        rig.service.prefixes.set_enabled(false);
        watcher = None;
    }
    assert_eq!(rig.service.is_traced(), watcher.is_some());

    let number = |n| match case.keys {
        StoredKeys::Marked | StoredKeys::Unmarked => n * 7919 % stored,
        StoredKeys::Absent | StoredKeys::Evicting => stored + n,
    };
    let keys: Vec<CaseKey> = (0..KEYS).map(number).map(cases::key).collect();
    let batch = |keys| {
        let mut requests = Vec::new();
        (case.write)(&mut requests, keys);
        requests
    };
    let batches: Vec<_> = keys.chunks(case.batch).map(batch).collect();
    let evictions = |rig: &Rig| rig.service.store.report(rig.now()).class_events().evicted;
    let (mut link, evicted_before) = (rig.connect(0), evictions(&rig));
    // Empty the queue of sampled keys first. A full queue drops events, which is cheaper than
    // adding them and would make the count too low.
    rig.service.analyse(rig.now());
    let reply_bytes = match case.counts_analysis {
        true => serve(&mut rig, &mut link, &batches),
        false => counted(&mut || serve(&mut rig, &mut link, &batches)),
    };
    if case.counts_analysis {
        counted(&mut || {
            rig.service.analyse(rig.now());
            0
        });
    }
    assert!(reply_bytes >= KEYS * case.reply_bytes, "replies are short");
    let evicted = (evictions(&rig) - evicted_before) as usize;
    assert_eq!(
        evicted > KEYS / 2,
        case.keys == StoredKeys::Evicting,
        "evictions"
    );
}

fn prepare(rig: &mut Rig, write: fn(&mut Vec<u8>, &[CaseKey]), keys: &[CaseKey]) {
    let (mut requests, mut link) = (Vec::new(), rig.connect(0));
    write(&mut requests, keys);
    link.exchange(rig, &requests);
    link.close(rig);
}

#[inline(never)]
fn counted(work: &mut dyn FnMut() -> usize) -> usize {
    std::hint::black_box(std::hint::black_box(work)())
}

/// Serves the batches, and returns the total size of the replies in bytes.
fn serve(rig: &mut Rig, link: &mut ClientLink, batches: &[Vec<u8>]) -> usize {
    let mut reply_bytes = 0;
    for batch in batches {
        rig.turn();
        link.deliver(rig, batch);
        link.connection.begin_sending(&mut rig.workers[0]);
        let len = link.connection.unsent_in_one_piece().map_or(0, <[u8]>::len);
        reply_bytes += len;
        link.connection.sent(&mut rig.workers[0], len);
    }
    reply_bytes
}
