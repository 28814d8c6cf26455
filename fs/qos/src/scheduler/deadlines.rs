//! The continuous requests, and how much time they leave.

use std::collections::BTreeMap;

use super::arm::Arm;
use crate::request::{Request, Ticket};

/// Requests with less slack than this are swept before those with more.
const TIGHT_S: f64 = 0.15;

#[derive(Default)]
pub(super) struct Deadlines {
    /// Keyed by the deadline in microseconds. Pieces of one run share a deadline and arrive in disk order.
    queued: BTreeMap<(i64, Ticket), Request>,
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
        self.queued.insert(key(deadline_s, ticket), request);
    }

    pub fn remove(&mut self, deadline_s: f64, ticket: Ticket) {
        self.queued.remove(&key(deadline_s, ticket));
    }

    /// Slack is reckoned for deadline order, which seeks more than the sweep does, so it errs on the safe side.
    /// The sweep covers only the requests up to the first tight one, since serving any other would make that late.
    pub fn outlook(&self, now_s: f64, arm: &Arm) -> Outlook {
        let position_s = arm.typical_position_s();
        let (mut finish_s, mut previous_end, mut slack_s) = (now_s, arm.offset, f64::INFINITY);
        let mut best: Option<((bool, u64), Ticket)> = None;
        let mut eligible = true;
        for (&(deadline_us, ticket), request) in &self.queued {
            let follows_on = request.offset == previous_end;
            eligible &= follows_on || slack_s > TIGHT_S;
            if eligible {
                let candidate = (arm.sweep_order(request), ticket);
                best = Some(best.map_or(candidate, |best| best.min(candidate)));
            }
            finish_s += arm.cost_s(request.offset, request) + if follows_on { 0.0 } else { position_s };
            slack_s = slack_s.min(deadline_us as f64 / 1e6 - finish_s);
            previous_end = request.end();
        }
        Outlook { slack_s, next: best.map(|(_, ticket)| ticket) }
    }
}
