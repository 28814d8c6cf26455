//! What a run measures, by name.

use serde_json::Value;
use tactfs_sim::Outcome;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Figure {
    MeanS,
    #[value(name = "p50_s")]
    P50S,
    #[value(name = "p99_s")]
    P99S,
    Glitches,
    Fragments,
    GlitchRate,
    BrokenPromises,
    SmallPerS,
    SmallBytesPerS,
    BulkBytesPerS,
    Utilisation,
    MostStreams,
    AdmittedStreams,
}

/// How a figure is shown to people.
pub struct Look {
    pub key: &'static str,
    pub heading: &'static str,
    pub axis: &'static str,
    /// From the unit of the key to that of the heading and the axis.
    pub scale: f64,
}

impl Figure {
    pub const OF_SEARCH: [Self; 2] = [Self::MostStreams, Self::AdmittedStreams];

    pub fn look(self) -> Look {
        let (key, heading, axis, scale) = match self {
            Self::MeanS => ("mean_s", "MEAN ms", "Mean response, ms", 1e3),
            Self::P50S => ("p50_s", "P50 ms", "Median response, ms", 1e3),
            Self::P99S => ("p99_s", "P99 ms", "99th percentile of response, ms", 1e3),
            Self::Glitches => ("glitches", "GLITCHES", "Late fragments", 1.0),
            Self::Fragments => ("fragments", "FRAGMENTS", "Fragments played", 1.0),
            Self::GlitchRate => ("glitch_rate", "LATE %", "Late fragments, %", 100.0),
            Self::BrokenPromises => {
                ("broken_promises", "BROKEN %", "Viewings with 12 or more late fragments, %", 100.0)
            }
            Self::SmallPerS => ("small_per_s", "SMALL/s", "Small requests per second and disk", 1.0),
            Self::SmallBytesPerS => ("small_bytes_per_s", "SMALL MB/s", "Small requests, MB/s per disk", 1e-6),
            Self::BulkBytesPerS => ("bulk_bytes_per_s", "COPIES MB/s", "Copies, MB/s per disk", 1e-6),
            Self::Utilisation => ("utilisation", "BUSY %", "Disks busy, %", 100.0),
            Self::MostStreams => ("most_streams", "MOST STREAMS", "Most streams carried", 1.0),
            Self::AdmittedStreams => ("admitted_streams", "ADMITTED", "Streams admitted", 1.0),
        };
        Look { key, heading, axis, scale }
    }

    /// Every figure of a plain run. Those of a run that was overloaded are null.
    pub fn of_run(outcome: Option<&Outcome>) -> Vec<(Self, Value)> {
        let of = |figure: fn(&Outcome) -> Value| outcome.map_or(Value::Null, figure);
        vec![
            (Self::MeanS, of(|outcome| outcome.mean_s.into())),
            (Self::P50S, of(|outcome| outcome.p50_s.into())),
            (Self::P99S, of(|outcome| outcome.p99_s.into())),
            (Self::Glitches, of(|outcome| outcome.glitches.into())),
            (Self::Fragments, of(|outcome| outcome.fragments.into())),
            (Self::GlitchRate, of(|outcome| outcome.glitch_rate().into())),
            (Self::BrokenPromises, of(|outcome| outcome.broken_promises.into())),
            (Self::SmallPerS, of(|outcome| outcome.small_per_s.into())),
            (Self::SmallBytesPerS, of(|outcome| outcome.small_bytes_per_s.into())),
            (Self::BulkBytesPerS, of(|outcome| outcome.bulk_bytes_per_s.into())),
            (Self::Utilisation, of(|outcome| outcome.utilisation.into())),
        ]
    }
}
