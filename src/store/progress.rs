//! The outcome of one step of work that is done in bounded steps.

/// Whether another step should follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// There is more to do at once.
    More,
    /// The work is finished, or has to wait.
    Done,
}

impl Progress {
    /// Returns whether another step should follow at once.
    pub fn has_more(self) -> bool {
        self == Self::More
    }

    /// Returns `More` if the condition holds, and otherwise `Done`.
    pub fn more_if(condition: bool) -> Self {
        if condition { Self::More } else { Self::Done }
    }
}
