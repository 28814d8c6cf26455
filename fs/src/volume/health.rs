//! Whether one disk works, and for how long it has not. It does no I/O, and its times are uptimes.
//!
//! A disk that gives errors or has gone has an *outage*, and one that does not answer is *silent*. Either way its requests
//! wait, and it stays *online*. It is put *out* only if the pool can go on without it. Its writes then fail, but it is read
//! again as soon as it answers, and is *taken back* once it has been recognised.

use super::likeness::Recognised;
use super::timeouts::Timeouts;

/// A disk that has stayed in for this long is forgiven its earlier outings.
const FORGIVEN_S: f64 = 1800.0;
const LONGEST_PROBATION_S: f64 = 3600.0;

struct Outage {
    since_s: f64,
    cause: String,
    /// Only writing fails.
    is_readable: bool,
    retry_s: f64,
}

/// The oldest request that a drive has not answered.
#[derive(Clone, Copy, Default)]
pub(super) struct Silence {
    pub for_s: f64,
    /// How long the drive had been left alone before it.
    pub idle_s: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Condition {
    pub is_online: bool,
    /// A read would be served now.
    pub is_answering: bool,
    pub has_outage: bool,
    /// Writes have waited for as long as they should if other disks can take them.
    pub is_overdue: bool,
    /// The pool should go on without it if at all possible.
    pub is_given_up: bool,
    /// Programs have waited for as long as they may.
    pub is_exhausted: bool,
    /// Its reads fail at once.
    pub is_unreachable: bool,
    /// Since it last answered.
    pub unheard_s: f64,
}

impl Condition {
    pub const MISSING: Self = Self {
        is_online: false,
        is_answering: false,
        has_outage: true,
        is_overdue: false,
        is_given_up: true,
        is_exhausted: true,
        is_unreachable: true,
        unheard_s: f64::INFINITY,
    };
}

pub(super) struct Health {
    pub timeouts: Timeouts,
    outage: Option<Outage>,
    heard_s: f64,
    /// Why it was put out.
    out: Option<String>,
    /// Since when a disk that is out has worked again.
    returned: Option<(f64, Recognised)>,
    outings: u32,
    taken_back_s: f64,
}

impl Health {
    pub fn new(timeouts: Timeouts) -> Self {
        let (outage, out, returned, outings, taken_back_s) = Default::default();
        Self { timeouts, outage, heard_s: f64::NEG_INFINITY, out, returned, outings, taken_back_s }
    }

    pub fn is_online(&self) -> bool {
        self.out.is_none()
    }

    pub fn has_outage(&self) -> bool {
        self.outage.is_some()
    }

    pub fn is_readable(&self) -> bool {
        self.outage.as_ref().is_none_or(|outage| outage.is_readable)
    }

    pub fn unheard_s(&self, now_s: f64) -> f64 {
        now_s - self.heard_s
    }

    pub fn condition(&self, now_s: f64, silence: Silence, has_writes: bool) -> Condition {
        let (timeouts, is_online) = (self.timeouts, self.is_online());
        let erring_s = self.outage.as_ref().map_or(0.0, |outage| now_s - outage.since_s);
        let is_hung = silence.for_s > timeouts.silent_s();
        let is_late = erring_s > timeouts.erring_write_s() || silence.for_s > timeouts.silent_write_s(silence.idle_s);
        let patience_s = if is_online { timeouts.needed_s() } else { timeouts.erring_s() };
        Condition {
            is_online,
            is_answering: self.is_readable() && silence.for_s <= timeouts.stalled_s(),
            has_outage: self.has_outage(),
            is_overdue: has_writes && is_late,
            is_given_up: is_hung || erring_s > timeouts.erring_s(),
            is_exhausted: is_hung || erring_s > timeouts.needed_s(),
            is_unreachable: is_hung || (!self.is_readable() && erring_s > patience_s),
            unheard_s: self.unheard_s(now_s),
        }
    }

    /// What is wrong with it now, or else why it is still out.
    pub fn trouble(&self, silence: Silence) -> Option<String> {
        let is_silent = silence.for_s > self.timeouts.silent_write_s(silence.idle_s);
        let outage = self.outage.as_ref().map(|outage| outage.cause.clone());
        outage.or(is_silent.then(|| "it does not answer".into())).or(self.out.clone())
    }

    pub fn handle_answer(&mut self, now_s: f64) {
        self.heard_s = now_s;
    }

    /// The first cause stays. One that `is_final` is not waited out, although the disk is still tried now and then.
    pub fn handle_error(&mut self, now_s: f64, cause: String, is_final: bool) {
        let outage = self.outage.get_or_insert(Outage { since_s: now_s, cause, is_readable: false, retry_s: now_s });
        outage.is_readable = false;
        if is_final {
            outage.since_s = outage.since_s.min(now_s - 2.0 * self.timeouts.needed_s());
        }
        self.returned = None;
    }

    pub fn needs_mending(&self, now_s: f64) -> bool {
        self.outage.as_ref().map_or(self.out.is_some() && self.returned.is_none(), |outage| now_s >= outage.retry_s)
    }

    /// For when there is another device to try.
    pub fn retry_now(&mut self) {
        self.outage.iter_mut().for_each(|outage| outage.retry_s = f64::NEG_INFINITY);
    }

    /// With a `cause` if there is more to say than that it still fails.
    pub fn handle_unmended(&mut self, now_s: f64, cause: Option<String>, is_readable: bool) {
        self.handle_error(now_s, "it gives errors".into(), false);
        if let Some(outage) = &mut self.outage {
            let erring_s = now_s - outage.since_s;
            outage.retry_s = now_s + (erring_s / 8.0).clamp(0.05, if erring_s < 600.0 { 1.0 } else { 10.0 });
            outage.is_readable = is_readable;
            cause.into_iter().for_each(|cause| outage.cause = cause);
        }
    }

    pub fn handle_mended(&mut self, now_s: f64, recognised: Option<Recognised>) {
        self.outage = None;
        self.returned = recognised.filter(|_| self.out.is_some()).map(|recognised| (now_s, recognised));
    }

    pub fn put_out(&mut self, now_s: f64, cause: String) {
        self.outings = if now_s > self.taken_back_s + FORGIVEN_S { 1 } else { self.outings + 1 };
        (self.out, self.returned) = (Some(cause), None);
    }

    /// How much longer a disk that works again stays out. Each return costs a survey, so from the third on the wait
    /// doubles.
    pub fn probation_s(&self, now_s: f64) -> Option<f64> {
        let whole_s = self.outings.checked_sub(3).map_or(0.0, |doublings| 5.0 * f64::from(doublings).exp2());
        self.returned.as_ref().map(|(since_s, _)| (since_s + whole_s.min(LONGEST_PROBATION_S) - now_s).max(0.0))
    }

    pub fn take_back(&mut self, now_s: f64) -> Option<Recognised> {
        let (_, recognised) = self.returned.take()?;
        (self.out, self.taken_back_s) = (None, now_s);
        Some(recognised)
    }
}
