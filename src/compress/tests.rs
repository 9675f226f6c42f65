//! Tests of the codec, the screen, the table and the plan, without a store.

use std::sync::{Arc, LazyLock};

use super::codec::Compressor;
use super::screen::Backoff;
use super::test_values::ValueKind::{self, Html, Json, Php, Random};
use super::train::train;
use super::*;

const BUDGET: DictionaryBudget = DictionaryBudget {
    memory_bytes: 1 << 30,
    free_slots: Slot::COUNT,
};

fn values(kinds: &[ValueKind], count: u64) -> Vec<Vec<u8>> {
    Vec::from_iter((0..count).map(|number| kinds[number as usize % kinds.len()].value(number)))
}

fn plan_for(
    values: &[Vec<u8>],
    current: &[Arc<Encoder>],
    budget: DictionaryBudget,
) -> DictionaryPlan {
    plan(
        &Vec::from_iter(values.iter().map(Vec::as_slice)),
        current,
        budget,
    )
    .unwrap()
}

/// Returns more small dictionaries than a store has slots, for tests that keep changing the
/// dictionaries.
pub fn encoders() -> &'static [Arc<Encoder>] {
    static ENCODERS: LazyLock<Vec<Arc<Encoder>>> = LazyLock::new(|| {
        let encoder = |number: usize| {
            let kind = [Json, Php, Html][number % 3];
            let values = Vec::from_iter((0..30).map(|it| kind.value(100 * number as u64 + it)));
            let values = Vec::from_iter(values.iter().map(Vec::as_slice));
            Encoder::new(train(&values).unwrap()).unwrap()
        };
        (0..Slot::COUNT + 8).map(encoder).collect()
    });
    &ENCODERS
}

fn table_with(encoders: &[Arc<Encoder>]) -> Dictionaries {
    let table = Dictionaries::new(true, 1, 1);
    table.set_current(encoders, table.flushes(), |_| ());
    table
}

fn compress(table: &Dictionaries, value: &[u8]) -> Option<(NewHeader, Vec<u8>)> {
    table.compress(value, |it| it.map(|it| (it.new, it.block().bytes.to_vec())))
}

fn expand(table: &Dictionaries, header: BlockHeader, block: &[u8]) -> Result<Vec<u8>, Damaged> {
    let copy = |buffer: &mut Vec<u8>| {
        buffer.extend(block);
        true
    };
    table.expand(header, copy, <[u8]>::to_vec)
}

#[test]
fn every_length_is_stored_plain_or_comes_back_whole() {
    let (table, text) = (
        table_with(&encoders()[..3]),
        values(&[Json, Html], 80).concat(),
    );
    let lengths = (0..600)
        .chain((600..17_000).step_by(97))
        .chain(16_380..16_390);
    for (len, value) in
        lengths.flat_map(|len| [text[..len].to_vec(), vec![b'x'; len]].map(|it| (len, it)))
    {
        match compress(&table, &value) {
            Some((new, block)) => {
                assert!(is_candidate(len) && 8 * (block.len() + BlockHeader::BYTES) <= 7 * len + 7);
                assert_eq!(expand(&table, new.header, &block), Ok(value));
            }
            None => assert!(
                !(200..=BlockHeader::MAX_PLAIN_BYTES).contains(&len),
                "{len} bytes"
            ),
        }
    }
}

#[test]
fn a_damaged_block_is_refused_or_has_the_length_that_the_header_says() {
    let (table, value) = (table_with(&encoders()[..1]), Json.value(1));
    let (NewHeader { header, .. }, block) = compress(&table, &value).unwrap();
    let mut refused = 0;
    for bit in 0..8 * block.len() {
        let mut damaged = block.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        match expand(&table, header, &damaged) {
            Ok(plain) => assert_eq!(plain.len(), value.len()),
            Err(Damaged) => refused += 1,
        }
    }
    assert!(refused > 0);
    let longer = BlockHeader::new(header.slot(), value.len() + 1, block.len());
    assert_eq!(expand(&table, longer, &block), Err(Damaged));
    let torn = table.expand(
        header,
        |buffer| {
            buffer.extend(&block);
            false
        },
        |_| (),
    );
    assert_eq!(torn, Err(Damaged));
}

#[test]
fn bytes_that_are_no_dictionary_are_refused() {
    let bytes = encoders()[0].dictionary().bytes();
    let is_refused = |bytes: &[u8]| Dictionary::new(DictionaryId(1), bytes).is_err();
    assert!(!is_refused(bytes));
    assert!(is_refused(&bytes[1..]) && is_refused(&bytes[..12]) && is_refused(b""));
    assert!(is_refused(&[bytes, &[0; MAX_DICTIONARY_BYTES]].concat()));
}

#[test]
fn random_bytes_are_screened_out_and_then_mostly_not_even_looked_at() {
    assert!(
        values(&[Json, Php, Html], 300)
            .iter()
            .all(|it| is_worth_trying(it))
    );
    assert!(
        values(&[Random], 1000)
            .iter()
            .filter(|it| is_worth_trying(it))
            .count()
            <= 5
    );
    let short = values(&[Random], 1000);
    assert!(short.iter().filter(|it| is_worth_trying(&it[..40])).count() <= 10);
    let (mut backoff, mut attempts) = (Backoff::default(), 0);
    for _ in 0..1_000_000 {
        if !backoff.skips() {
            attempts += 1;
            backoff.note(false);
        }
    }
    assert!(attempts < 10_000, "{attempts} attempts");
    while backoff.skips() {}
    backoff.note(true);
    assert!(!backoff.skips());
}

#[test]
fn random_values_among_others_do_not_keep_those_from_being_compressed() {
    let table = table_with(&encoders()[..1]);
    for value in values(&[Random, Random, Random, Json], 2000) {
        assert_eq!(
            compress(&table, &value).is_some(),
            value.starts_with(b"{\"id")
        );
    }
}

#[test]
fn each_kind_gets_a_dictionary_and_its_values_pick_that_one() {
    let kinds = [Json, Php, Html];
    let plan = plan_for(&values(&kinds, 1500), &[], BUDGET);
    let (table, mut compressor) = (table_with(&plan.encoders), Compressor::default());
    assert!(plan.encoders.len() >= kinds.len());
    for kind in kinds {
        let own = plan_for(&values(&[kind], 500), &[], BUDGET)
            .encoders
            .remove(0);
        let unseen = Vec::from_iter((10_000..10_200).map(|number| kind.value(number)));
        let mixed: usize = unseen
            .iter()
            .map(|it| compress(&table, it).unwrap().1.len())
            .sum();
        let apart: usize = unseen
            .iter()
            .map(|it| own.compress(&mut compressor, it).unwrap().len())
            .sum();
        assert!(
            100 * mixed <= 103 * apart,
            "{kind:?}: {mixed} bytes, and {apart} apart"
        );
    }
}

#[test]
fn a_plan_keeps_good_dictionaries_replaces_useless_ones_and_stays_within_its_slots() {
    let ids =
        |plan: &DictionaryPlan| Vec::from_iter(plan.encoders.iter().map(|it| it.dictionary().id()));
    let first = plan_for(&values(&[Json], 1000), &[], BUDGET);
    assert_eq!(first.encoders.len(), 1);
    let more = Vec::from_iter((5000..6000).map(|number| Json.value(number)));
    assert_eq!(ids(&plan_for(&more, &first.encoders, BUDGET)), ids(&first));

    let html = values(&[Html], 1000);
    assert!(!ids(&plan_for(&html, &first.encoders, BUDGET)).contains(&ids(&first)[0]));
    let without_slots = DictionaryBudget {
        free_slots: 0,
        ..BUDGET
    };
    assert_eq!(
        ids(&plan_for(&html, &first.encoders, without_slots)),
        ids(&first)
    );
}

#[test]
fn the_estimate_counts_the_values_that_would_stay_plain() {
    let estimate_ratio = |values: &[Vec<u8>]| estimate_ratio(values, 1 << 30);
    let json = estimate_ratio(&values(&[Json], 1000)).unwrap();
    let half_random = estimate_ratio(&values(&[Json, Random], 1000)).unwrap();
    assert!(
        json > 3.0 && (1.3..2.0).contains(&half_random),
        "{json}, {half_random}"
    );
    assert_eq!(estimate_ratio(&values(&[Random], 1000)), Some(1.0));
    assert_eq!(estimate_ratio(&values(&[Json], 5)), None);
}

#[test]
fn a_header_from_before_a_change_of_the_table_is_not_accepted() {
    let table = table_with(&encoders()[..1]);
    let (new, _) = compress(&table, &Json.value(1)).unwrap();
    assert!(table.is_latest(new));
    table.set_current(&encoders()[1..2], table.flushes(), |_| ());
    assert!(!table.is_latest(new));
}

#[test]
fn what_was_learned_before_a_flush_is_not_used_after_it() {
    let table = table_with(&encoders()[..1]);
    let before = table.flushes();
    table.note_flush(0);
    table.set_current(&encoders()[1..2], before, |_| ());
    table.remove_unused();
    assert!(table.installed().is_empty() && compress(&table, &Json.value(1)).is_none());
}
