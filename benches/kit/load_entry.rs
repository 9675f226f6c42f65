//! The name and the title of a load, which the plan chooses by and the report shows.

/// A load as the command line knows it.
#[derive(Clone, Copy)]
pub struct LoadEntry {
    pub name: &'static str,
    pub title: &'static str,
    /// Whether `--quick` includes it.
    pub quick: bool,
}

impl LoadEntry {
    pub const fn quick(name: &'static str, title: &'static str) -> Self {
        Self {
            name,
            title,
            quick: true,
        }
    }

    pub const fn full(name: &'static str, title: &'static str) -> Self {
        Self {
            name,
            title,
            quick: false,
        }
    }
}
