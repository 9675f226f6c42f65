//! The flags for warming.

use super::{assert_refused, config};

#[test]
fn one_source_is_copied_and_several_are_not() {
    assert_eq!(config("--warm-from a:1").warm.bytes_per_second, 32 << 20);
    let several = config("--warm-from a:1,notls:[::1]:2 --warm-from ./old.sock").warm;
    let names = Vec::from_iter(several.sources.iter().map(ToString::to_string));
    assert_eq!(names, ["a:1", "notls:[::1]:2", "./old.sock"]);
    assert_eq!(several.bytes_per_second, 0);
    assert_refused("--warm-from a:1,b:1 --warm-rate 5", "never copied");
}

#[test]
fn a_source_that_cannot_be_right_is_refused() {
    assert_refused("--warm-from cache1", "a host and a port");
    assert_refused("--warm-from a:1,", "a source is empty");
    assert_refused("--warm-from a:1 --warm-rate 100k", "0, or at least 1 MB");
    assert_refused("--warm-from a:1 --replica-of b:1", "--replica-of");
    assert_refused("--warm-from localhost:11211", "own address");
    assert_refused("-l 0.0.0.0 --warm-from 127.0.0.1:11211", "own address");
    assert_refused("-s /run/a --warm-from /run/a", "own address");
}

#[test]
fn the_other_flags_earn_a_warning_without_a_source() {
    let warnings = config("--warm-time 5").warnings;
    assert_eq!(warnings, ["--warm-* has no effect without --warm-from"]);
}
