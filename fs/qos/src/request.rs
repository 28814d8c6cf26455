//! What a scheduler is asked to do.

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Operation {
    Read,
    Write,
    Flush,
}

/// The requests of one copy or job, which are served in order and share the disk evenly with other flows.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Flow(pub u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// Admitted playback and recording.
    Continuous {
        deadline_s: f64,
    },
    /// Someone is waiting for a little data.
    Interactive,
    /// Interactive too, but in a large file, where it may be one of a scanner's or a seeder's many.
    Probe,
    Bulk(Flow),
    Background(Flow),
}

impl Class {
    /// Whether a request of this class can expect to be served sooner than one of `other`.
    pub fn outranks(self, other: Self) -> bool {
        match (self, other) {
            (Self::Continuous { deadline_s }, Self::Continuous { deadline_s: other_s }) => deadline_s < other_s,
            _ => self.rank() > other.rank(),
        }
    }

    fn rank(self) -> u8 {
        match self {
            Self::Background(_) => 0,
            Self::Bulk(_) => 1,
            Self::Probe => 2,
            Self::Interactive => 3,
            Self::Continuous { .. } => 4,
        }
    }
}

/// A request cannot be interrupted, so none should be much longer than this. Many controllers take only 128 scattered
/// pages at once; the kernel splits a longer request, and a drive that reorders the parts wastes a revolution.
pub const PIECE_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub operation: Operation,
    pub offset: u64,
    pub bytes: u64,
    pub class: Class,
}

impl Request {
    pub fn end(&self) -> u64 {
        self.offset + self.bytes
    }
}

/// Names a request while it is queued. Later requests have greater tickets.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Ticket(pub(crate) u64);
