//! The continuous requests, and how much time they leave.

use std::collections::BTreeMap;

use super::arm::Arm;
use crate::request::{Request, Ticket};

/// With less slack than this, streams give up none of it.
pub const TIGHT_S: f64 = 0.45;
/// How much of its slack a request lends to the sweep, for later ones that lie on the way.
const SWEEP_PART: f64 = 0.7;
/// A run is finished, to save a seek, unless it has taken this long or leaving it can still keep something on time.
const SHORT_RUN_S: f64 = 0.1;

#[derive(Default)]
pub(super) struct Deadlines {
    /// Keyed by the deadline in microseconds. Pieces of one run share a deadline and arrive in disk order.
    queued: BTreeMap<(i64, Ticket), Request>,
    /// The same by where they end, to tell the first piece of a run from the rest.
    ends: BTreeMap<(u64, Ticket), i64>,
}

pub(super) struct Outlook {
    /// How long the disk could do other work and still meet every deadline.
    pub slack_s: f64,
    pub next: Option<Ticket>,
}

fn key(deadline_s: f64, ticket: Ticket) -> (i64, Ticket) {
    ((deadline_s * 1e6) as i64, ticket)
}

impl Deadlines {
    pub fn insert(&mut self, deadline_s: f64, ticket: Ticket, request: Request) {
        self.ends.insert((request.end(), ticket), key(deadline_s, ticket).0);
        self.queued.insert(key(deadline_s, ticket), request);
    }

    pub fn remove(&mut self, deadline_s: f64, ticket: Ticket) {
        if let Some(request) = self.queued.remove(&key(deadline_s, ticket)) {
            self.ends.remove(&(request.end(), ticket));
        }
    }

    /// Whether a request that is due no later ends where this one starts. A run must be read forwards, whichever way the
    /// sweep is going, or each piece would wait for a revolution.
    fn has_predecessor(&self, request: &Request, deadline_us: i64) -> bool {
        let mut ending_here = self.ends.range((request.offset, Ticket(0))..=(request.offset, Ticket(u64::MAX)));
        ending_here.any(|(_, &other_us)| other_us <= deadline_us)
    }

    /// Slack is reckoned in deadline order, with a sweep's short seeks only for requests that have time for a sweep.
    ///
    /// The less slack a request has, the fewer of those due later the sweep covers. It never narrows to strict deadline order,
    /// whose extra seeks would make a disk that has fallen behind fall further.
    pub fn outlook(&self, now_s: f64, arm: &Arm) -> Outlook {
        let position_s = arm.typical_position_s();
        let (mut finish_s, mut previous_end, mut slack_s) = (now_s, arm.offset, f64::INFINITY);
        let (mut best, mut horizon_s) = (None::<((bool, u64), Ticket)>, f64::INFINITY);
        for (&(deadline_us, ticket), request) in &self.queued {
            let (is_first_of_run, is_next) =
                (!self.has_predecessor(request, deadline_us), request.offset == arm.offset);
            let deadline_s = deadline_us as f64 / 1e6;
            let (is_due, is_critical) = (deadline_s <= horizon_s, (-TIGHT_S..TIGHT_S / 2.0).contains(&slack_s));
            if (is_due && is_first_of_run) || (is_next && (is_due || (arm.run_s < SHORT_RUN_S && !is_critical))) {
                let candidate = (arm.sweep_order(request), ticket);
                best = Some(best.map_or(candidate, |best| best.min(candidate)));
            }
            finish_s += match deadline_s > finish_s + 2.0 * TIGHT_S {
                true if is_first_of_run && !is_next => position_s + arm.cost_s(request.offset, request),
                true => arm.cost_s(request.offset, request),
                false => arm.cost_s(previous_end, request),
            };
            slack_s = slack_s.min(deadline_s - finish_s);
            horizon_s = horizon_s.min(deadline_s + (SWEEP_PART * (deadline_s - finish_s)).max(TIGHT_S / 2.0));
            previous_end = request.end();
        }
        Outlook { slack_s, next: best.map(|(_, ticket)| ticket) }
    }
}
