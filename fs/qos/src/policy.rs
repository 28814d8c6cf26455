//! The choice of a scheduling policy. docs/scheduling.md describes them.
//!
//! It is written as a name and any options, joined by colons: `mixed-scan:subrounds=2:limit=10`.

mod allowance;
mod cscan;
mod edf;
mod prism;
mod rounds;
mod scan_list;
mod tact;

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use self::allowance::Allowance;
use self::rounds::{Joining, Periods, Rounds};
use crate::ahead::{Ahead, MAX_AHEAD_ROUNDS};
pub use crate::choice::InvalidChoice;
use crate::choice::named;
use crate::discipline::{Discipline, REMOTE_PART, RESERVED_SHARE};

const PRISM_SHARE: f64 = 0.25;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Kind {
    #[default]
    Tact,
    DisjointFcfs,
    DisjointScan,
    MixedScan,
    GatedScan,
    ScanEdf,
    Prism,
    Edf,
    Cscan,
}

impl Kind {
    pub const ALL: [Self; 9] = [
        Self::Tact,
        Self::DisjointFcfs,
        Self::DisjointScan,
        Self::MixedScan,
        Self::GatedScan,
        Self::ScanEdf,
        Self::Prism,
        Self::Edf,
        Self::Cscan,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tact => "tact",
            Self::DisjointFcfs => "disjoint-fcfs",
            Self::DisjointScan => "disjoint-scan",
            Self::MixedScan => "mixed-scan",
            Self::GatedScan => "gated-scan",
            Self::ScanEdf => "scan-edf",
            Self::Prism => "prism",
            Self::Edf => "edf",
            Self::Cscan => "cscan",
        }
    }

    fn options(self) -> &'static [Knob] {
        match self {
            Self::Tact => &[],
            Self::DisjointFcfs | Self::DisjointScan | Self::MixedScan | Self::GatedScan => {
                &[Knob::Round, Knob::Subrounds, Knob::Limit, Knob::Share]
            }
            Self::ScanEdf | Self::Edf => &[Knob::Round, Knob::Defer, Knob::Limit, Knob::Share],
            Self::Prism => &[Knob::Round, Knob::Defer, Knob::Interactive, Knob::Aperiodic],
            Self::Cscan => &[Knob::Round, Knob::Defer],
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Knob {
    Round,
    Subrounds,
    Defer,
    Limit,
    Share,
    Interactive,
    Aperiodic,
}

impl Knob {
    const COUNT: usize = Self::Aperiodic as usize + 1;

    /// Its name, its values, and whether they are whole numbers.
    fn describe(self) -> (&'static str, RangeInclusive<f64>, bool) {
        match self {
            Self::Round => ("round", 0.05..=5.0, false),
            Self::Subrounds => ("subrounds", 1.0..=16.0, true),
            Self::Defer => ("defer", 0.0..=f64::from(MAX_AHEAD_ROUNDS), true),
            Self::Limit => ("limit", 1.0..=1e6, true),
            Self::Share => ("share", 0.01..=1.0, false),
            Self::Interactive => ("interactive", 0.01..=0.9, false),
            Self::Aperiodic => ("aperiodic", 0.01..=0.9, false),
        }
    }
}

/// A policy and its options, which are always within their ranges.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Policy {
    kind: Kind,
    given: [Option<f64>; Knob::COUNT],
}

impl From<Kind> for Policy {
    fn from(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }
}

impl Policy {
    pub fn kind(&self) -> Kind {
        self.kind
    }

    fn get(&self, knob: Knob) -> Option<f64> {
        self.given[knob as usize]
    }

    /// The length of a round, which Reddy et al. call the period.
    pub fn round_s(&self) -> f64 {
        self.get(Knob::Round).unwrap_or(1.0)
    }

    /// The look-ahead that `defer` asks for: to defer a deadline is to delay playback.
    #[doc(hidden)]
    pub fn deferral(&self) -> Option<Ahead> {
        self.get(Knob::Defer).map(|rounds| Ahead::Delay(rounds as u32))
    }

    /// The look-ahead that the policy was published with.
    #[doc(hidden)]
    pub fn own_ahead(&self) -> Ahead {
        self.deferral().unwrap_or(match self.kind {
            Kind::Tact => Ahead::Adaptive,
            kind => Ahead::Delay(kind.options().contains(&Knob::Defer).into()),
        })
    }

    /// The part of a disk's time that admission keeps from streams.
    pub fn reserved_share(&self) -> f64 {
        if self.kind == Kind::Prism { self.prism_shares().iter().sum() } else { RESERVED_SHARE }
    }

    /// The same for a member behind a network.
    pub(crate) fn remote_share(&self) -> f64 {
        self.reserved_share() * if self.kind == Kind::Tact { REMOTE_PART } else { 1.0 }
    }

    fn prism_shares(&self) -> [f64; 2] {
        [Knob::Interactive, Knob::Aperiodic].map(|knob| self.get(knob).unwrap_or(PRISM_SHARE))
    }

    pub(crate) fn discipline(&self) -> Box<dyn Discipline> {
        let (round_s, subrounds) = (self.round_s(), self.get(Knob::Subrounds).map_or(1, |count| count as u64));
        let limit = self.get(Knob::Limit).map(|count| count as usize);
        let allowance = Allowance::new(round_s / subrounds as f64, limit, self.get(Knob::Share));
        let rounds = |periods, joining| Box::new(Rounds::new(round_s, subrounds, periods, joining, allowance));
        match self.kind {
            Kind::Tact => Box::new(tact::Tact::new()),
            Kind::DisjointFcfs => rounds(Periods::Disjoint, Joining::OneByOne),
            Kind::DisjointScan => rounds(Periods::Disjoint, Joining::Incremental),
            Kind::MixedScan => rounds(Periods::Mixed, Joining::Incremental),
            Kind::GatedScan => rounds(Periods::Mixed, Joining::Gated),
            Kind::ScanEdf => Box::new(edf::Edf::new(edf::Periodic::in_batches(round_s), allowance)),
            Kind::Edf => Box::new(edf::Edf::new(edf::Periodic::default(), allowance)),
            Kind::Prism => Box::new(prism::Prism::new(round_s, self.prism_shares())),
            Kind::Cscan => Box::new(cscan::Cscan::new(round_s)),
        }
    }

    fn set(&mut self, option: &str) -> Result<(), InvalidChoice> {
        let ((name, text), knobs) = (option.split_once('=').unwrap_or((option, "")), self.kind.options());
        let Some(&knob) = knobs.iter().find(|knob| tactfs_spelling::is_word(name, knob.describe().0)) else {
            let names: Vec<_> = knobs.iter().map(|knob| knob.describe().0).collect();
            let has = if names.is_empty() { "none".into() } else { names.join(", ") };
            return Err(InvalidChoice(format!("{} has no option {name:?}; it has {has}", self.kind.name())));
        };
        let (name, range, is_whole) = knob.describe();
        let value = match knob {
            Knob::Round => tactfs_spelling::seconds(text),
            _ if is_whole => tactfs_spelling::number(text),
            _ => tactfs_spelling::fraction(text),
        };
        let value = value.ok().filter(|value| range.contains(value) && !(is_whole && value.fract() > 0.0));
        let (number, (least, most)) = (if is_whole { "whole number" } else { "number" }, range.into_inner());
        let invalid = || InvalidChoice(format!("{name} must be a {number} from {least} to {most}, not {text:?}"));
        self.given[knob as usize] = Some(value.ok_or_else(invalid)?);
        Ok(())
    }
}

impl FromStr for Policy {
    type Err = InvalidChoice;

    fn from_str(text: &str) -> Result<Self, InvalidChoice> {
        let mut parts = text.split(':').map(str::trim);
        let mut policy = Self::from(named("policy", parts.next().unwrap_or(""), &Kind::ALL, Kind::name)?);
        parts.try_for_each(|option| policy.set(option))?;
        if policy.reserved_share() >= 1.0 {
            return Err(InvalidChoice("interactive and aperiodic together must be less than 1".into()));
        }
        Ok(policy)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let given = |&knob: &Knob| Some(format!(":{}={}", knob.describe().0, self.get(knob)?));
        let options: String = self.kind.options().iter().filter_map(given).collect();
        formatter.pad(&format!("{}{options}", self.kind.name()))
    }
}
