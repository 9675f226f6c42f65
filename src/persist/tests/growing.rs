//! Tests the replay of journals in which long values grow by appends and prepends.

use fastrand::Rng;

use super::*;
use crate::persist::growing::JournalReplay;
use crate::persist::replay::Replay;

/// Replays each frame of the stream as a load does.
fn replay(copy: &Store, stream: &[u8]) {
    let replay = Replay {
        store: copy,
        now: at(0),
        importer: &crate::persist::Importer::default(),
        lookahead: None,
    };
    let (mut journal, mut rest) = (JournalReplay::new(&replay), &stream[PREAMBLE_BYTES..]);
    while !rest.is_empty() {
        let frame = rest.split_off(..frame::frame_bytes(rest)).unwrap();
        journal.apply(&frame[HEADER_BYTES..], |_| ()).unwrap();
    }
    journal.store_all();
}

fn join(source: &Recorded, key: &str, added: &[u8], rng: &mut Rng) {
    let mode = [Mode::Append, Mode::Prepend][rng.usize(..2)];
    let put = Put::new(mode, added, 0, Expiry::NEVER);
    _ = source.0.put(source.0.key(key.as_bytes()), &put, at(0));
}

#[test]
fn a_value_is_stored_once_however_many_extensions_the_journal_has_for_it() {
    let (source, mut rng) = (Recorded::new(store(8, 1)), Rng::with_seed(1));
    let names = ["one", "other"];
    names
        .iter()
        .for_each(|name| source.set(name, 50_000, 0, at(0)));
    for step in 0..2000 {
        join(&source, names[step % 2], &[step as u8], &mut rng);
        source.2.submit();
    }
    let copy = store(8, 1);
    replay(&copy, &source.stream());
    assert_eq!(copy.report(at(0)).events.items_stored, 4);
    let item = |store: &Store, name: &str| store.get(store.key(name.as_bytes()), at(0)).unwrap();
    assert!(
        names
            .iter()
            .all(|it| item(&copy, it) == item(&source.0, it))
    );
}

#[test]
fn values_that_grow_side_by_side_are_stored_before_they_take_much_memory() {
    let (source, mut rng) = (Recorded::new(store(32, 1)), Rng::with_seed(1));
    let names = Vec::from_iter((0..100).map(|number| format!("key{number}")));
    (names.iter()).for_each(|name| source.set(name, 5000, 0, at(0)));
    for name in names.iter().cycle().take(100 * 100) {
        join(&source, name, &[0; 1000], &mut rng);
        source.2.submit();
    }
    let copy = store(32, 1);
    replay(&copy, &source.stream());
    // The values grow to 10 MB, which is twice the limit. If they were all buffered to the end,
    // each would be stored only twice.
    assert!(copy.report(at(0)).events.items_stored > 200);
    assert!(keys(&copy, at(0)).len() == 100);
}

#[test]
fn extensions_among_other_records_give_an_exact_copy_also_over_a_later_snapshot() {
    for seed in 0..20 {
        let (source, mut rng) = (Recorded::new(store(16, 1)), Rng::with_seed(seed));
        let (copy, snapshot_at) = (store(16, 1), rng.usize(..600));
        let mut journal_at = PREAMBLE_BYTES;
        for step in 0..600 {
            let name = format!("key{}", rng.usize(..12));
            match rng.u32(..300) {
                0 => source.0.flush(Expiry::PASSED, at(0)),
                1..10 => {
                    _ = (source.0).delete(source.0.key(name.as_bytes()), &Delete::default(), at(0))
                }
                10..50 => source.set(&name, [4090, 20_000, 400_000][rng.usize(..3)], 0, at(0)),
                _ => join(&source, &name, &vec![rng.u8(..); rng.usize(..20)], &mut rng),
            }
            if step == snapshot_at / 2 {
                journal_at = source.stream().len();
            }
            if step == snapshot_at {
                replay_stream(&copy, &source.stream(), at(0)).unwrap();
            }
        }
        let mut journal = source.stream();
        journal.drain(PREAMBLE_BYTES..journal_at);
        replay(&copy, &journal);
        let contents = |store: &Store| {
            let item = |key: Vec<u8>| store.get(store.key(&key), at(0)).ok();
            Vec::from_iter(keys(store, at(0)).into_iter().map(item))
        };
        assert!(contents(&copy) == contents(&source.0), "seed {seed}");
    }
}
