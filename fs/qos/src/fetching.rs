//! The choice of how streams are fetched: how far ahead, and how much at a time.

use crate::admission::{self, Disk, Stream};
pub use crate::ahead::{Ahead, MAX_AHEAD_ROUNDS};
use crate::lookahead::Lookahead;
use crate::policy::Policy;
use crate::read_size::ReadSize;

pub const MAX_BUFFER_DISCOUNT: f64 = 0.95;

/// What streams may have of a memory budget: for look-ahead, read-ahead and data that is not yet written.
#[doc(hidden)]
pub fn buffer_bytes(memory_bytes: u64) -> u64 {
    memory_bytes / 16 * 15
}

/// How readers that ask for their data, as on a mount, are fetched ahead of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fetching {
    pub ahead: Ahead,
    /// `Nom` reads one round at a time, as a fixed look-ahead always does. The others all read as much as memory allows,
    /// since the platter's angle is not known here.
    pub read_size: ReadSize,
    /// The part of the memory that admission leaves out, up to [`MAX_BUFFER_DISCOUNT`]. Streams still get all of it.
    pub buffer_discount: f64,
}

impl Default for Fetching {
    fn default() -> Self {
        Self { ahead: Ahead::Adaptive, read_size: ReadSize::Max, buffer_discount: 0.0 }
    }
}

impl Fetching {
    /// When all streams together play `bytes_per_s`; `None` if `buffer_bytes` are too few for them.
    fn within(&self, buffer_bytes: u64, bytes_per_s: f64) -> Option<Lookahead> {
        match (self.ahead, self.read_size) {
            (Ahead::Adaptive, ReadSize::Nom) => {
                Lookahead::within(buffer_bytes, bytes_per_s).map(|most| Lookahead::round_by_round(most.low_s))
            }
            (Ahead::Adaptive, _) => Lookahead::within(buffer_bytes, bytes_per_s),
            _ => Some(self.least()).filter(|least| least.fits(buffer_bytes, bytes_per_s)),
        }
    }

    fn least(&self) -> Lookahead {
        match (self.ahead, self.read_size) {
            (Ahead::Immediate(rounds) | Ahead::Delay(rounds), _) => Lookahead::round_by_round(rounds.into()),
            (Ahead::Adaptive, ReadSize::Nom) => Lookahead::round_by_round(0.0),
            (Ahead::Adaptive, _) => Lookahead::LEAST,
        }
    }

    /// What streams that have been admitted get.
    #[doc(hidden)]
    pub fn lookahead(&self, buffer_bytes: u64, bytes_per_s: f64) -> Lookahead {
        self.within(buffer_bytes, bytes_per_s).unwrap_or_else(|| self.least())
    }

    /// What admission may count on; `None` if it must refuse for want of memory.
    #[doc(hidden)]
    pub fn admissible(&self, buffer_bytes: u64, bytes_per_s: f64) -> Option<Lookahead> {
        self.within(((1.0 - self.buffer_discount) * buffer_bytes as f64) as u64, bytes_per_s)
    }

    /// A mount's whole test: of its memory, and then of its disks with the window that the memory allows.
    #[doc(hidden)]
    pub fn admits(&self, policy: &Policy, buffer_bytes: u64, disks: &[Disk<'_>], streams: &[Stream<'_>]) -> bool {
        let bytes_per_s = streams.iter().map(|stream| stream.demand.mean_bytes_per_round()).sum();
        self.admissible(buffer_bytes, bytes_per_s)
            .is_some_and(|lookahead| admission::admits(disks, streams, &lookahead.terms(policy.reserved_share())))
    }

    /// How long the read that starts a playback is held back, while the rounds after it are fetched.
    #[doc(hidden)]
    pub fn hold_s(&self) -> f64 {
        self.ahead.delay_rounds().into()
    }
}
