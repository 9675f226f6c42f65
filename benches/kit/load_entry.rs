//! A load's name, by which the plan selects it, and its title, which the report shows.

/// A load as the command line knows it.
#[derive(Clone, Copy)]
pub struct LoadEntry {
    pub name: &'static str,
    pub title: &'static str,
    /// Whether `--quick` includes the load.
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
