//! Measures the store without sockets, on 20-byte keys and 100-byte values. Requests are batched as
//! they are in the server.

use std::thread;
use std::time::Instant;

use ringcached::internals::{Expiry, Hit, Key, Mode, Options, Probe, Put, Store};

use crate::{ROUNDS, median, nanos_each, now};

const BATCH: usize = 100;
/// How many keys ahead an item is prefetched, for the first time and for the second time.
const AHEAD: [usize; 2] = [8, 3];
const VALUE: [u8; 100] = [b'v'; 100];
const KEYS_PER_ROUND: usize = 2_000_000;

pub fn key_bytes(number: u64) -> [u8; 20] {
    let mut key = *b"key:........01234567";
    key[4..12].copy_from_slice(&number.to_le_bytes());
    key
}

fn put() -> Put<'static> {
    Put::new(Mode::Set, &VALUE, 0, Expiry::NEVER)
}

pub fn set(store: &Store, key: Key) {
    store.put(key, &put(), now()).expect("a set never fails");
}

pub fn filled(megabytes: u64, threads: usize, keys: u64) -> Store {
    let options = Options {
        memory_bytes: megabytes << 20,
        threads,
        ..Options::default()
    };
    let store = Store::new(options).expect("memory for the store");
    (0..keys).for_each(|number| set(&store, store.key(&key_bytes(number))));
    (0..threads).for_each(|thread| while store.upkeep(thread, now()).has_more() {});
    store
}

#[derive(Clone, Copy)]
struct StoreLoad {
    /// The number of keys. Each request draws one of them uniformly.
    keys: u64,
    sets_percent: u32,
    prefetch: bool,
}

impl StoreLoad {
    fn new(keys: u64, sets_percent: u32) -> Self {
        let prefetch = true;
        Self {
            keys,
            sets_percent,
            prefetch,
        }
    }

    /// Runs one round, and returns the nanoseconds per key.
    fn run(self, store: &Store) -> f64 {
        let (mut random, mut out, now) = (fastrand::Rng::new(), Vec::new(), now());
        let started = Instant::now();
        for _ in 0..KEYS_PER_ROUND / BATCH {
            let names: [_; BATCH] = std::array::from_fn(|_| key_bytes(random.u64(..self.keys)));
            let writes: [_; BATCH] = std::array::from_fn(|_| random.u32(..100) < self.sets_percent);
            let reader = store.reader(now);
            let mut serve = |probe: &_, write| {
                if write {
                    (store.setter(now).try_set(probe, &put())).expect("a set never fails");
                } else {
                    let copy = |out: &mut Vec<u8>, hit: &Hit| {
                        hit.finish_reply(hit.begin_reply(out, 0), b"", 0)
                    };
                    // A read that a writer has disturbed twice must be repeated under the lock.
                    if reader.read(probe, &mut out, copy).is_err() {
                        store.get(probe.key(), now).expect("every key is there");
                    }
                }
            };
            let load_item = |probe: &mut Probe, write| match write {
                true => store.load_for_write(probe),
                false => probe.load_item(),
            };
            if self.prefetch {
                let mut probes = std::array::from_fn::<_, BATCH, _>(|number| {
                    let probe = store.probe(store.key(&names[number]));
                    probe.load_bucket();
                    probe
                });
                (probes.iter_mut().zip(writes)).for_each(|(probe, write)| load_item(probe, write));
                probes[..AHEAD[0]]
                    .iter()
                    .for_each(|probe| probe.load_value());
                for number in 0..BATCH {
                    let ahead = AHEAD.iter().filter_map(|keys| probes.get(number + keys));
                    ahead.for_each(Probe::load_value);
                    serve(&probes[number], writes[number]);
                }
            } else {
                for (name, write) in names.iter().zip(writes) {
                    let mut probe = store.probe(store.key(name));
                    load_item(&mut probe, write);
                    serve(&probe, write);
                }
            }
            out.clear();
        }
        nanos_each(started.elapsed(), KEYS_PER_ROUND)
    }

    fn run_on_two_threads(self, [first, second]: [&Store; 2]) -> f64 {
        thread::scope(|scope| {
            let other = scope.spawn(|| self.run(second));
            (self.run(first) + other.join().expect("the other thread")) / 2.0
        })
    }
}

pub fn one_thread() {
    let (small, large) = (filled(256, 1, 1_000_000), filled(2048, 1, 10_000_000));
    let gets = StoreLoad::new(1_000_000, 0);
    let cases = [
        ("get, 1 M keys", &small, gets),
        (
            "get, 1 M keys, no prefetch",
            &small,
            StoreLoad {
                prefetch: false,
                ..gets
            },
        ),
        ("get, 10 M keys", &large, StoreLoad::new(10_000_000, 0)),
        ("set, 1 M keys", &small, StoreLoad::new(1_000_000, 100)),
        ("set, 10 M keys", &large, StoreLoad::new(10_000_000, 100)),
        ("set, each evicts", &small, StoreLoad::new(u64::MAX, 100)),
    ];
    for (name, store, load) in cases {
        let nanos = median((0..ROUNDS).map(|_| load.run(store)).collect());
        println!("  {name:<28}{nanos:>8.1} ns");
    }
}

/// Prints the share of its speed that a thread keeps when a second thread uses the same store. Each
/// share is the median of the shares within each round. The last column gives each thread its own
/// store, and so shows what the machine itself costs when both cores are busy.
pub fn two_threads() {
    println!(
        "  {:<28}{:>11}{:>14}{:>19}",
        "", "alone", "a core keeps", "with a store each"
    );
    for megabytes in [256, 1024, 4096] {
        let [store, other] = [(); 2].map(|()| filled(megabytes, 2, 1_000_000));
        for (name, load) in [
            ("uniform", StoreLoad::new(1_000_000, 10)),
            ("one hot key", StoreLoad::new(1, 0)),
        ] {
            let round = |_| {
                let shared = load.run_on_two_threads([&store, &store]);
                let alone = load.run(&store);
                let apart = load.run_on_two_threads([&store, &other]);
                [alone, 100.0 * alone / shared, 100.0 * alone / apart]
            };
            let rounds: Vec<_> = (0..3 * ROUNDS).map(round).collect();
            let [alone, shared, apart] =
                [0, 1, 2].map(|column| median(rounds.iter().map(|it| it[column]).collect()));
            let name = format!("{name}, -m {megabytes}");
            println!("  {name:<28}{alone:>8.1} ns{shared:>13.0}%{apart:>18.0}%");
        }
    }
}
