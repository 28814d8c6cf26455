//! What a policy must do.

use crate::queue::Queue;
use crate::request::{Request, Ticket};

/// The part of a disk's time that streams may not reserve.
pub const RESERVED_SHARE: f64 = INTERACTIVE_SHARE + FLOOR_SHARE;
pub(crate) const INTERACTIVE_SHARE: f64 = 0.1;
pub(crate) const FLOOR_SHARE: f64 = 0.02;
/// A remote member gives this part of those shares, since a small read there takes no arm away from the streams.
pub(crate) const REMOTE_PART: f64 = 0.5;

pub(crate) enum Choice {
    Serve(Ticket),
    /// Work is being held back until then, which is later than now.
    WakeAt(f64),
    /// Only if nothing is queued.
    Idle,
}

impl From<Option<Ticket>> for Choice {
    fn from(ticket: Option<Ticket>) -> Self {
        ticket.map_or(Self::Idle, Self::Serve)
    }
}

/// A request that has been given to the drive.
#[derive(Clone, Copy)]
pub(crate) struct Served {
    pub ticket: Ticket,
    pub request: Request,
    /// Where the arm was.
    pub from: u64,
    pub cost_s: f64,
}

pub(crate) trait Discipline: Send {
    /// A request that is promoted is removed, and inserted again with the same ticket.
    fn insert(&mut self, ticket: Ticket, request: &Request);

    /// The request has been cancelled, or is about to be served.
    fn remove(&mut self, ticket: Ticket, request: &Request);

    /// The drive may not be ready for the choice, which is then asked for again.
    fn choose(&mut self, now_s: f64, queue: &Queue) -> Choice;

    /// A request to add to the end of one that is about to be served, in the same command.
    fn adjoining(&self, _request: &Request, _queue: &Queue) -> Option<Ticket> {
        None
    }

    fn handle_dispatch(&mut self, now_s: f64, served: &Served, queue: &Queue);
}
