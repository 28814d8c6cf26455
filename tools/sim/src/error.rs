//! Why a scenario cannot be simulated.

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{what} must be from {least} to {most}")]
    Range { what: &'static str, least: f64, most: f64 },
    #[error(
        "the load is unstable: streams need at least {:.0}% of the disks' time and small requests {:.0}%; \
         use fewer streams, a lower rate or more disks",
        100.0 * streams, 100.0 * small
    )]
    Overloaded { streams: f64, small: f64 },
    #[error(
        "the load is unstable: after {after_s:.0} s, {waiting} small requests were waiting for one disk; \
         use fewer streams, a lower rate or more disks"
    )]
    Unstable { waiting: usize, after_s: f64 },
    #[error("{} MiB of memory cannot buffer {streams} streams; give more memory or use fewer streams", memory_bytes >> 20)]
    Memory { memory_bytes: u64, streams: usize },
    #[error("this would take too long to simulate; use at most {most_rounds} rounds, or fewer disks or streams")]
    TooLong { most_rounds: u64 },
    #[error("{0}")]
    Conflict(&'static str),
}

impl Error {
    /// Whether the scenario makes sense, but is more than its disks or memory can carry.
    pub fn is_overload(&self) -> bool {
        matches!(self, Self::Overloaded { .. } | Self::Unstable { .. } | Self::Memory { .. })
    }
}
