//! Tests of many loops that spill at the same time.

use super::*;
use crate::sync::enter_loop;

fn with_loops(threads: usize, flash_megabytes: u64) -> FlashFixture {
    let options = Options {
        memory_bytes: 32 * MB as u64,
        threads,
        ..small_store()
    };
    FlashFixture::with(options, flash_megabytes, &fake::settings())
}

#[test]
fn loops_that_take_turns_waste_little_of_the_file_however_unevenly_they_spill() {
    let even = |rng: &mut Rng| rng.usize(..16);
    let mostly_one = |rng: &mut Rng| rng.usize(..1000).saturating_sub(984);
    for pick_loop in [even, mostly_one] {
        for lens in [1000..1001, 600..4000, 600..100_000] {
            let (bench, mut rng) = (with_loops(16, 128), Rng::with_seed(1));
            let count = 2 * 64 * MB / (lens.start + lens.end);
            for key in 0..count {
                enter_loop(pick_loop(&mut rng));
                bench.set(key, rng.usize(lens.clone()));
                bench.flash.write_next();
            }
            // Some of these values are still in runs that their loops are filling.
            assert!((0..count).all(|key| bench.has(key)));
            bench.store.stubs().sync().unwrap();
            let ratio = bench.count(FlashEvent::ByteWritten) as f64
                / bench.count(FlashEvent::ByteSpilled) as f64;
            // Up to a sixteenth of each run is given up, and a little more is still unfilled when a
            // batch is written.
            assert!(ratio < 1.07, "{ratio} for {lens:?}");
        }
    }
}

#[test]
fn values_that_racing_loops_have_spilled_last_through_compactions() {
    let bench = &with_loops(4, 40);
    let rewrite = |number: usize| {
        enter_loop(number);
        let mut rng = Rng::with_seed(number as u64);
        for step in 0..6000 {
            // Each loop writes its quarter of the keys, and then any keys. So values keep spilling
            // even if the threads happen to run one after the other.
            let key = match step {
                ..1500 => 4 * step + number,
                _ => rng.usize(..6000),
            };
            while let Err(error) = bench.try_set(key, rng.usize(600..16_000), Expiry::NEVER) {
                assert_eq!(error, WriteError::FlashBusy);
                std::thread::yield_now();
            }
        }
    };
    std::thread::scope(|scope| {
        let loops = [0, 1, 2, 3].map(|number| scope.spawn(move || rewrite(number)));
        while !loops.iter().all(|it| it.is_finished()) {
            bench.settle();
            std::thread::yield_now();
        }
    });
    assert_eq!(bench.totals(), (6000, 0));
    assert!((0..6000).all(|key| bench.has(key)));
    assert!(bench.count(FlashEvent::ValueRescued) > 0);
    assert_eq!(
        bench.count(FlashEvent::RescueFailed) + bench.count(FlashEvent::BadChecksum),
        0
    );
}
