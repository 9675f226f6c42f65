//! Runs random commands against both the store and a map that models it. A store with enough room
//! must agree with the map exactly. A small store may forget a key, but must never return a value
//! that the map does not have.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Clone, Debug)]
enum ModelStep {
    Put {
        key: u8,
        mode: Mode,
        len: usize,
        flags: u32,
        ttl: i64,
        cas: Option<u64>,
    },
    Swap {
        key: u8,
        len: usize,
        fresh: bool,
    },
    Get(u8),
    Touch(u8, i64),
    Delete {
        key: u8,
        hold: i64,
    },
    Increment(u8, u64),
    Flush {
        delay: i64,
    },
    FlushPrefix(u8),
    Wait {
        seconds: u64,
    },
    /// Stores other keys, enough of them to resize the index and to take pages.
    Crowd {
        count: usize,
        len: usize,
        ttl: i64,
    },
    Reassign(usize, usize),
    Limit(u64),
    Segmented(bool),
    Upkeep,
}

fn step() -> impl Strategy<Value = ModelStep> {
    use Mode::{Add, Append, Prepend, Replace, Set};
    let key = || 0..24_u8;
    let len = || prop_oneof![4 => 0..40_usize, 3 => 0..20_000_usize, 1 => 0..=1_usize << 20];
    let ttl = || prop_oneof![3 => Just(0), 2 => -1..6_i64];
    let mode = prop::sample::select(&[Set, Set, Set, Add, Replace, Append, Prepend]);
    let flags = prop_oneof![Just(0), any::<u32>()];
    let cas = prop::option::weighted(0.2, any::<u64>());
    let crowd = prop_oneof![(Just(20_000), 0..60_usize), (Just(300), 0..40_000_usize)];
    prop_oneof![
        40 => (key(), mode, len(), flags, ttl(), cas)
            .prop_map(|(key, mode, len, flags, ttl, cas)| ModelStep::Put { key, mode, len, flags, ttl, cas }),
        6 => (key(), len(), any::<bool>()).prop_map(|(key, len, fresh)| ModelStep::Swap { key, len, fresh }),
        20 => key().prop_map(ModelStep::Get),
        5 => (key(), ttl()).prop_map(|(key, ttl)| ModelStep::Touch(key, ttl)),
        6 => (key(), 0..3_i64).prop_map(|(key, hold)| ModelStep::Delete { key, hold }),
        5 => (key(), any::<u64>()).prop_map(|(key, delta)| ModelStep::Increment(key, delta)),
        1 => (0..3_i64).prop_map(|delay| ModelStep::Flush { delay }),
        1 => (0..3_u8).prop_map(ModelStep::FlushPrefix),
        4 => (1..3_u64).prop_map(|seconds| ModelStep::Wait { seconds }),
        3 => (crowd, ttl()).prop_map(|((count, len), ttl)| ModelStep::Crowd { count, len, ttl }),
        2 => (any::<usize>(), any::<usize>()).prop_map(|(from, to)| ModelStep::Reassign(from, to)),
        1 => (8..64_u64).prop_map(ModelStep::Limit),
        1 => any::<bool>().prop_map(ModelStep::Segmented),
        5 => Just(ModelStep::Upkeep),
    ]
}

#[derive(Clone, Debug)]
struct ModelItem {
    /// `None` for a hold.
    value: Option<Vec<u8>>,
    flags: u32,
    cas: u64,
    due_ms: u64,
}

struct ModelRun {
    bench: StoreFixture,
    may_forget: bool,
    model: HashMap<String, ModelItem>,
    flush_at_ms: u64,
    steps: usize,
}

impl ModelRun {
    fn due_ms(&self, ttl: i64) -> u64 {
        match ttl {
            0 => u64::MAX,
            _ => self.bench.uptime_ms.saturating_add_signed(ttl * 1000),
        }
    }

    /// Returns a value whose bytes vary with the step and with the offset. A short value is a
    /// decimal number, so that it can be incremented.
    fn value(&self, len: usize) -> Vec<u8> {
        let byte = |at: usize| match len {
            0..12 => b'0' + ((self.steps + at) % 10) as u8,
            _ => b'a' + ((self.steps + at + at / 251) % 26) as u8,
        };
        (0..len).map(byte).collect()
    }

    /// Compares the store's item with the model's, and returns the model's entry.
    fn check(&mut self, name: &str) -> Option<ModelItem> {
        let (store, now) = (&self.bench.store, self.bench.now());
        let found = store.get(store.key(name.as_bytes()), now).ok();
        let found = found.map(|(item, value)| (value, item.flags, item.cas));
        let entry = self.model.get(name).cloned();
        let expected = entry
            .clone()
            .and_then(|entry| Some((entry.value?, entry.flags, entry.cas)));
        if self.may_forget && found.is_none() && expected.is_some() {
            self.model.remove(name);
            return None;
        }
        assert!(found == expected, "{name} differs at step {}", self.steps);
        entry
    }

    fn put(&mut self, name: String, put: Put, ttl: i64) {
        let old = self.check(&name);
        let held = old.as_ref().is_some_and(|old| old.value.is_none());
        let live = old.and_then(|old| Some((old.value.clone()?, old)));
        let fresh = (put.value.to_vec(), put.flags, self.due_ms(ttl));
        let expected = match (put.mode, live) {
            (_, Some((_, old))) if put.compare_cas.is_some_and(|cas| cas != old.cas) => None,
            (Mode::Set, None) if put.compare_cas.is_some() => None,
            (Mode::Set, _) | (Mode::Replace, Some(_)) => Some(fresh),
            (Mode::Add, None) if !held => Some(fresh),
            (Mode::Append, Some((v, old))) => {
                Some(([&v, put.value].concat(), old.flags, old.due_ms))
            }
            (Mode::Prepend, Some((v, old))) => {
                Some(([put.value, &v].concat(), old.flags, old.due_ms))
            }
            _ => None,
        };
        let expected = expected.filter(|(value, ..)| value.len() <= 1 << 20);
        let store = &self.bench.store;
        let outcome = store.put(store.key(name.as_bytes()), &put, self.bench.now());
        // A small store may have evicted the hold.
        let hold_gone = held && self.may_forget && put.mode == Mode::Add && outcome.is_ok();
        let expected =
            expected.or(hold_gone.then(|| (put.value.to_vec(), put.flags, self.due_ms(ttl))));
        assert_eq!(
            outcome.is_ok(),
            expected.is_some(),
            "{outcome:?} at step {}",
            self.steps
        );
        if let (Ok(Stored { cas, .. }), Some((value, flags, due_ms))) = (outcome, expected) {
            assert!(put.new_cas.is_none_or(|chosen| chosen == cas));
            self.model.insert(
                name,
                ModelItem {
                    value: Some(value),
                    flags,
                    cas,
                    due_ms,
                },
            );
        }
    }

    fn live(&mut self, key: u8) -> (String, Option<ModelItem>) {
        let name = format!("k{key:02}");
        let entry = self.check(&name).filter(|entry| entry.value.is_some());
        (name, entry)
    }

    fn run_on_key(&mut self, step: &ModelStep) {
        let now = self.bench.now();
        match *step {
            ModelStep::Put {
                key,
                mode,
                len,
                flags,
                ttl,
                cas,
            } => {
                let value = self.value(len);
                let put = Put::new(mode, &value, flags, self.bench.expiry(ttl));
                self.put(
                    format!("k{key:02}"),
                    Put {
                        new_cas: cas,
                        ..put
                    },
                    ttl,
                );
            }
            ModelStep::Swap { key, len, fresh } => {
                let ((name, old), value) = (self.live(key), self.value(len));
                let compare_cas = Some(old.map_or(1, |old| old.cas ^ u64::from(!fresh)));
                self.put(
                    name,
                    Put {
                        compare_cas,
                        ..Put::new(Mode::Set, &value, 0, Expiry::NEVER)
                    },
                    0,
                );
            }
            ModelStep::Get(key) => drop(self.live(key)),
            ModelStep::Touch(key, ttl) => {
                let ((name, old), store) = (self.live(key), &self.bench.store);
                let touch = Fetch {
                    touch: Some(self.bench.expiry(ttl)),
                    ..Fetch::default()
                };
                let outcome = store.fetch(store.key(name.as_bytes()), &touch, now, |_| ());
                assert_eq!(outcome.is_ok(), old.is_some());
                let due_ms = self.due_ms(ttl);
                self.model
                    .extend(old.map(|old| (name, ModelItem { due_ms, ..old })));
            }
            ModelStep::Delete { key, hold } => {
                let ((name, old), store) = (self.live(key), &self.bench.store);
                let delete = Delete {
                    hold: (hold > 0).then(|| self.bench.expiry(hold)),
                    ..Delete::default()
                };
                assert_eq!(
                    store
                        .delete(store.key(name.as_bytes()), &delete, now)
                        .is_ok(),
                    old.is_some()
                );
                let due_ms = self.due_ms(if hold > 0 { hold } else { -1 });
                self.model.extend(old.map(|old| {
                    (
                        name,
                        ModelItem {
                            value: None,
                            due_ms,
                            ..old
                        },
                    )
                }));
            }
            ModelStep::Increment(key, delta) => {
                let ((name, old), store) = (self.live(key), &self.bench.store);
                let parse = |old: &ModelItem| {
                    str::from_utf8(old.value.as_ref()?)
                        .ok()?
                        .parse::<u64>()
                        .ok()
                };
                let expected = old
                    .as_ref()
                    .and_then(parse)
                    .map(|number| number.wrapping_add(delta));
                let change = Arithmetic {
                    delta,
                    ..Arithmetic::default()
                };
                let counted = store
                    .arithmetic(store.key(name.as_bytes()), &change, now)
                    .ok();
                assert_eq!(counted.map(|counted| counted.number), expected);
                if let Some((counted, old)) = counted.zip(old) {
                    let value = Some(counted.number.to_string().into_bytes());
                    self.model.insert(
                        name,
                        ModelItem {
                            value,
                            cas: counted.stored.cas,
                            ..old
                        },
                    );
                }
            }
            _ => self.run_on_store(step),
        }
    }

    fn run_on_store(&mut self, step: &ModelStep) {
        let (store, now) = (&self.bench.store, self.bench.now());
        match *step {
            ModelStep::Flush { delay } => {
                let delay = if delay == 0 { -1 } else { delay };
                store.flush(self.bench.expiry(delay), now);
                self.flush_at_ms = self.due_ms(delay);
            }
            ModelStep::FlushPrefix(tens) => {
                let (prefix, mut cursor) = (format!("k{tens}"), ScanCursor::default());
                while store
                    .walks()
                    .flush_prefix(&mut cursor, prefix.as_bytes(), now)
                    .has_more()
                {}
                self.model.retain(|name, _| !name.starts_with(&prefix));
            }
            ModelStep::Wait { seconds } => self.bench.uptime_ms += seconds * 1000,
            ModelStep::Crowd { count, len, ttl } => {
                self.bench
                    .fill(&format!("crowd{}-", self.steps), count, len, ttl)
            }
            ModelStep::Reassign(from, to) if self.may_forget => {
                let classes = store.report(now).classes;
                let used: Vec<_> = classes.iter().filter(|class| class.pages > 1).collect();
                let from = used.get(from % used.len().max(1)).map(|class| class.id);
                // The move is left half done, so that the next steps run into it.
                if let Ok(shard) =
                    store
                        .admin()
                        .reassign(from, Some(classes[to % classes.len()].id), now)
                {
                    store.admin().advance_reassign(shard, now);
                }
            }
            ModelStep::Limit(megabytes) if self.may_forget => {
                _ = store.admin().set_limit(megabytes * MB);
            }
            ModelStep::Segmented(segmented) => store
                .admin()
                .change_policy(|policy| policy.segmented = segmented),
            _ => self.bench.settle(),
        }
        assert_store_is_whole(&self.bench, step);
    }

    fn run(bench: StoreFixture, may_forget: bool, steps: &[ModelStep]) {
        let (model, flush_at_ms) = (HashMap::new(), u64::MAX);
        let mut run = Self {
            bench,
            may_forget,
            model,
            flush_at_ms,
            steps: 0,
        };
        for step in steps {
            run.steps += 1;
            run.run_on_key(step);
            let now_ms = run.bench.uptime_ms;
            if run.flush_at_ms <= now_ms {
                run.flush_at_ms = u64::MAX;
                run.model.clear();
            }
            run.model.retain(|_, entry| entry.due_ms > now_ms);
        }
        (0..24).for_each(|key| drop(run.live(key)));
        run.bench.report();
    }
}

fn assert_store_is_whole(bench: &StoreFixture, after: &ModelStep) {
    if !matches!(after, ModelStep::Wait { .. } | ModelStep::Segmented(_)) {
        bench.report();
    }
}

/// Returns a configuration with 12 cases and a fixed seed. Set `PROPTEST_CASES` to run more cases,
/// and `PROPTEST_RNG_SEED` to run different ones.
fn config() -> ProptestConfig {
    let mut config = ProptestConfig {
        failure_persistence: None,
        max_shrink_iters: 100,
        ..ProptestConfig::default()
    };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 12;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_store_with_room_agrees_with_the_model(steps in prop::collection::vec(step(), 200), threads in 1..4_usize) {
        let bench = StoreFixture::with(1024, |options| options.threads = threads);
        ModelRun::run(bench, false, &steps);
    }

    #[test]
    fn a_small_store_forgets_but_is_never_wrong_and_never_refuses(
        steps in prop::collection::vec(step(), 300),
        megabytes in prop::sample::select(&[2, 3, 5, 8, 16, 64]),
        temporary_ttl in prop::option::of(1..5_u32),
    ) {
        let bench = StoreFixture::with(megabytes, |options| {
            options.threads = 2;
            options.policy.temporary_ttl = temporary_ttl;
        });
        ModelRun::run(bench, true, &steps);
    }
}
