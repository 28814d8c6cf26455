//! What every policy can see: the requests that wait, and the arm.

pub(crate) mod arm;
pub(crate) mod deadlines;

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use self::arm::Arm;
use self::deadlines::Deadlines;
use crate::disk_model::DiskModel;
use crate::request::{Class, Operation, Request, Ticket};

pub(crate) type ByTicket<T> = HashMap<Ticket, T, BuildHasherDefault<TicketHasher>>;

/// Tickets are consecutive numbers that no user picks, so one multiplication spreads them well enough.
#[derive(Default)]
pub(crate) struct TicketHasher(u64);

impl Hasher for TicketHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = (self.0 ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub(crate) struct Queue {
    pub arm: Arm,
    pub continuous: Deadlines,
    /// When the drive should be done with the writes that it has been given.
    pub writes_end_s: f64,
    pub bytes: u64,
    pub writes: usize,
    requests: ByTicket<Request>,
    chained: BTreeSet<Ticket>,
    issued: u64,
}

impl Queue {
    pub fn new(model: DiskModel) -> Self {
        let (continuous, requests, chained) = Default::default();
        Self { arm: Arm::new(model), continuous, writes_end_s: 0.0, bytes: 0, writes: 0, requests, chained, issued: 0 }
    }

    pub fn issue_ticket(&mut self) -> Ticket {
        self.issued += 1;
        self.newest()
    }

    /// The last ticket issued.
    pub fn newest(&self) -> Ticket {
        Ticket(self.issued.saturating_sub(1))
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn get(&self, ticket: Ticket) -> Option<&Request> {
        self.requests.get(&ticket)
    }

    /// The ticket must be queued.
    pub fn request(&self, ticket: Ticket) -> &Request {
        &self.requests[&ticket]
    }

    /// The requests that are links of a chain: whoever made one needs its answer to make the next.
    pub fn chained(&self) -> impl Iterator<Item = Ticket> {
        self.chained.iter().copied()
    }

    pub fn is_chained(&self, ticket: Ticket) -> bool {
        self.chained.contains(&ticket)
    }

    /// The ticket must be queued.
    pub fn mark_chained(&mut self, ticket: Ticket) {
        self.chained.insert(ticket);
    }

    pub fn insert(&mut self, ticket: Ticket, request: Request) {
        if let Class::Continuous { deadline_s } = request.class {
            self.continuous.insert(deadline_s, ticket, request, &self.arm);
        }
        self.bytes += request.bytes;
        self.writes += usize::from(request.operation == Operation::Write);
        self.requests.insert(ticket, request);
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Request> {
        let request = self.requests.remove(&ticket)?;
        if let Class::Continuous { deadline_s } = request.class {
            self.continuous.remove(deadline_s, ticket);
        }
        self.chained.remove(&ticket);
        self.bytes -= request.bytes;
        self.writes -= usize::from(request.operation == Operation::Write);
        Some(request)
    }
}
