//! Warnings about figures that may mislead, because the memcached is old or the rounds disagree.

/// The memcached release that the README's figures compare with.
const README_MEMCACHED: &str = "1.6.45";
/// The largest spread at which a figure is still meaningful. The spread is half the range of the
/// rounds, as a share of their median.
const MAX_SPREAD: f64 = 0.25;

/// The mark that follows a noisy figure, and any ratio that is computed from such a figure.
pub const NOISE_MARK: &str = " (?)";

/// Whether rounds with this spread disagree too much for their median to be believed.
pub fn is_noise(spread: f64) -> bool {
    spread > MAX_SPREAD
}

/// Explains [`NOISE_MARK`].
pub fn noise_legend() -> String {
    format!(
        "(?) The rounds differ by more than ±{:.0}%, so the figure and its ratios mean nothing. \
         Run more rounds, on a quieter machine.",
        MAX_SPREAD * 100.0
    )
}

/// Returns a warning if `description`, such as `memcached 1.6.18`, names a memcached release that
/// is older than the one in the README.
pub fn old_peer(server: &str, description: &str) -> Option<String> {
    let numbers = |version: &str| -> Vec<u32> {
        let parts = version.split(|c: char| !c.is_ascii_digit());
        parts.map_while(|part| part.parse().ok()).collect()
    };
    let version = description.strip_prefix("memcached ")?.split(' ').next()?;
    let found = numbers(version);
    (!found.is_empty() && found < numbers(README_MEMCACHED)).then(|| {
        format!(
            "Warning: {server} is version {version}, older than the README's {README_MEMCACHED}, \
             and may be several times slower. Give a newer one with --memcached."
        )
    })
}

#[test]
fn only_a_memcached_before_the_readmes_is_warned_of() {
    let heading = format!("Against memcached {README_MEMCACHED}\n");
    assert!(include_str!("../../../README.md").contains(&heading));
    for old in ["1.6.18", "1.6.9 -o modern", "1.5.99", "1.6.44-rc1"] {
        assert!(old_peer("peer", &format!("memcached {old}")).is_some());
    }
    for other in [
        "memcached 1.6.45",
        "memcached 1.6.100",
        "memcached 1.10.0",
        "ringcached 0.1.0",
    ] {
        assert_eq!(old_peer("peer", other), None);
    }
}

#[test]
fn a_wide_spread_is_noise_and_is_explained() {
    assert!(is_noise(26.66) && is_noise(0.26) && !is_noise(0.25));
    let legend = noise_legend();
    assert!(legend.starts_with(NOISE_MARK.trim()) && legend.contains("±25%"));
}
