//! Which of two copies to read, when the second is on the next disk (chained declustering).

use std::str::FromStr;

use crate::choice::{InvalidChoice, named};

/// The second copy is read only if its disk is less busy by this much, since changing over costs a seek.
#[doc(hidden)]
pub const CHANGE_OVER_S: f64 = 0.1;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Replica {
    /// By how long each disk's queue will take. A mount does this.
    Backlog,
    /// By what each disk has been asked for in this round, but changing over at most once in a declustering unit, so
    /// that reads go on adjoining: section 5.2 of Pang, Jose and Krishnan.
    Sticky,
}

/// What is known of the disk that holds a copy.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub backlog_s: f64,
    pub round_bytes: u64,
}

impl Replica {
    pub const ALL: [Self; 2] = [Self::Backlog, Self::Sticky];

    pub fn name(self) -> &'static str {
        match self {
            Self::Backlog => "backlog",
            Self::Sticky => "sticky",
        }
    }

    /// `has_changed_over` says whether the stream has read the second copy in this unit.
    pub fn takes_second(self, first: Load, second: Load, has_changed_over: bool) -> bool {
        match self {
            Self::Backlog => second.backlog_s + CHANGE_OVER_S < first.backlog_s,
            Self::Sticky => has_changed_over || second.round_bytes < first.round_bytes,
        }
    }
}

impl FromStr for Replica {
    type Err = InvalidChoice;

    fn from_str(text: &str) -> Result<Self, InvalidChoice> {
        named("replica choice", text.trim(), &Self::ALL, Self::name)
    }
}
