//! Made-up values of the kinds that web applications cache, for tests, benchmarks and fuzz targets.

use std::fmt::Write;

const WORDS: [&str; 48] = [
    "amber", "anchor", "basket", "birch", "bridge", "candle", "canyon", "cedar", "copper", "coral",
    "cotton", "delta", "ember", "falcon", "fern", "garden", "glacier", "harbour", "hazel",
    "island", "jasper", "kettle", "lantern", "linen", "maple", "marble", "meadow", "nickel",
    "oasis", "olive", "orchard", "pebble", "pepper", "quartz", "raven", "river", "saddle",
    "silver", "spruce", "summit", "thistle", "timber", "tulip", "valley", "velvet", "walnut",
    "willow", "zephyr",
];

/// How a value is serialised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueKind {
    Json,
    Php,
    Html,
    /// Bytes that no dictionary can shrink.
    Random,
}

impl ValueKind {
    /// Generates a value of this kind. The same number always gives the same value.
    pub fn value(self, number: u64) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(number);
        let fields = product(number, &mut random);
        let mut text = String::new();
        let written = match self {
            Self::Json => (fields
                .iter()
                .zip(["{"].into_iter().chain([", "].into_iter().cycle())))
            .try_for_each(|((name, it), before)| write!(text, "{before}\"{name}\": \"{it}\""))
            .and_then(|()| text.write_char('}')),
            Self::Php => write!(text, "a:{}:{{", fields.len())
                .and_then(|()| {
                    let mut strings = fields.iter().flat_map(|(name, it)| [name, it.as_str()]);
                    strings.try_for_each(|it| write!(text, "s:{}:\"{it}\";", it.len()))
                })
                .and_then(|()| text.write_char('}')),
            Self::Html => fields.iter().try_for_each(|(name, it)| {
                writeln!(
                    text,
                    "  <li class=\"product__{name}\"><span>{it}</span></li>"
                )
            }),
            Self::Random => return (0..400).map(|_| random.u8(..)).collect(),
        };
        written.expect("a String takes every write");
        text.into_bytes()
    }
}

fn product(number: u64, random: &mut fastrand::Rng) -> [(&'static str, String); 10] {
    let tags = random.usize(..8);
    let (price, stock, etag) = (random.u32(100..99_999), random.u32(..500), random.u64(..));
    let mut words = |count: usize, separator: &str| {
        Vec::from_iter((0..count).map(|_| WORDS[random.usize(..WORDS.len())])).join(separator)
    };
    [
        ("id", number.to_string()),
        ("title", words(3, " ")),
        ("category", words(2, "/")),
        ("description", words(10, " ")),
        ("price_in_cents", price.to_string()),
        ("units_in_stock", stock.to_string()),
        ("supplier", words(1, "") + " trading company"),
        (
            "image_url",
            format!("https://img.example.com/{}.jpg", words(2, "-")),
        ),
        ("etag", format!("{etag:016x}")),
        ("tags", words(tags, ",")),
    ]
}
