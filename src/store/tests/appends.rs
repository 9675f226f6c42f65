//! Tests of appends to a large value, which grows in place.

use super::*;

impl StoreFixture {
    fn append(&self, key: &str, added: &[u8]) -> Stored {
        let put = Put::new(Mode::Append, added, 0, Expiry::NEVER);
        (self
            .store
            .put(self.store.key(key.as_bytes()), &put, self.now()))
        .unwrap()
    }

    /// Pins the key's large value, as a connection does while it sends the value.
    fn pin(&self, key: &str) -> Pinned {
        let reply = |fetched: Fetched| {
            fetched
                .hit
                .finish_reply(fetched.hit.begin_reply(&mut Vec::new(), 0), b"", 0)
        };
        match (self.store).fetch(
            self.store.key(key.as_bytes()),
            &Fetch::default(),
            self.now(),
            reply,
        ) {
            Ok(Delivery::Pinned(splice)) => splice.value,
            _ => panic!("{key} has no large value"),
        }
    }

    /// Returns the address of each piece of the key's large value.
    fn pieces(&self, key: &str) -> Vec<usize> {
        let value = self.pin(key);
        let pieces = value.pieces().map(|piece| piece.as_ptr().addr()).collect();
        self.store.unpin(value, self.now());
        pieces
    }
}

#[test]
fn small_appends_leave_a_large_value_where_it_is() {
    let (bench, mut expected) = (StoreFixture::new(8), vec![b'v'; 900_000]);
    let mut cas = bench.put("k", &expected, 0).unwrap().cas;
    let start = bench.pieces("k")[0];
    for byte in (0..3000).map(|number| number as u8) {
        let stored = bench.append("k", &[byte]);
        expected.push(byte);
        assert!(stored.cas > std::mem::replace(&mut cas, stored.cas));
        assert_eq!(
            (stored.value_len, bench.pieces("k")[0]),
            (expected.len(), start)
        );
    }
    assert!(bench.get("k") == Some(expected));
    bench.report();
}

#[test]
fn a_replica_leaves_a_large_value_where_it_is_too() {
    let (bench, mut expected) = (StoreFixture::new(8), vec![b'v'; 900_000]);
    let first_cas = bench.put("k", &expected, 0).unwrap().cas;
    let (key, start) = (bench.store.key(b"k"), bench.pieces("k")[0]);
    for old_cas in first_cas..first_cas + 3000 {
        let extension = Extension {
            old_cas,
            old_len: expected.len(),
            added: &[old_cas as u8],
            in_front: false,
        };
        let attributes = Attributes::new(0, old_cas + 1, Expiry::NEVER);
        let description = (attributes, Default::default());
        (bench.store.copier()).restore_extension(key, description, extension, bench.now());
        expected.push(old_cas as u8);
        assert_eq!(bench.pieces("k")[0], start);
    }
    assert!(bench.get("k") == Some(expected));
    bench.report();
}

#[test]
fn a_reader_keeps_the_value_as_it_was_before_an_append() {
    let bench = StoreFixture::new(8);
    bench.put("k", &[b'v'; 20_000], 0).unwrap();
    let before = bench.pin("k");
    bench.append("k", b"more");
    let after = bench.pin("k");
    for (value, expected) in [(before, &b""[..]), (after, b"more")] {
        assert!(Vec::from_iter(value.pieces()).concat() == [&[b'v'; 20_000], expected].concat());
        bench.store.unpin(value, bench.now());
    }
    bench.report();
}

#[test]
fn values_that_grow_by_turns_in_a_full_cache_stay_right_and_in_few_pieces() {
    let (bench, mut random) = (StoreFixture::new(16), fastrand::Rng::with_seed(1));
    bench.fill("filler", 1000, 20_000, 0);
    let mut values = vec![vec![0; 17_000]; 8];
    for (number, value) in values.iter().enumerate() {
        bench.put(&number.to_string(), value, 0).unwrap();
    }
    for round in 0..4000_usize {
        let (number, added) = (
            random.usize(..values.len()),
            vec![round as u8; random.usize(..1500)],
        );
        bench.append(&number.to_string(), &added);
        values[number].extend(added);
        bench
            .put(
                &format!("filler{round}"),
                &vec![0; random.usize(17_000..30_000)],
                0,
            )
            .unwrap();
        (0..values.len()).for_each(|number| drop(bench.pieces(&number.to_string())));
    }
    for (number, value) in values.iter().enumerate() {
        assert!(bench.get(&number.to_string()).as_ref() == Some(value));
        let pieces = bench.pieces(&number.to_string()).len();
        assert!(pieces <= value.len() / (8 << 10), "{pieces} pieces");
    }
    bench.report();
}
