//! What a run measured. The field names are the JSON of `tactfs bench`; work that was not asked for is null.

use std::io::{self, Write};

use serde::Serialize;

use super::player::Viewing;
use super::recorder::Recording;

#[derive(Serialize)]
pub struct Report {
    pub seconds: u32,
    pub streams: Option<Streams>,
    pub recorders: Option<Recordings>,
    pub cameras: Option<Recordings>,
    pub small_reads: Option<Latency>,
    pub fsyncs: Option<Latency>,
    pub copy_out_bytes_per_s: Option<f64>,
    pub copy_in_bytes_per_s: Option<f64>,
    pub seeder_reads_per_s: Option<f64>,
    pub probes_per_s: Option<f64>,
}

#[derive(Serialize)]
pub struct Streams {
    count: usize,
    clean: usize,
    stalls: u64,
    start_p50_ms: f64,
    start_p95_ms: f64,
}

#[derive(Serialize)]
pub struct Recordings {
    count: usize,
    behind: usize,
    worst_wait_ms: f64,
}

#[derive(Serialize)]
pub struct Latency {
    count: usize,
    p50_ms: f64,
    p99_ms: f64,
}

/// By nearest rank, in milliseconds. `None` if there are no times.
fn percentiles_ms<const N: usize>(mut times_s: Vec<f64>, percents: [usize; N]) -> Option<[f64; N]> {
    times_s.sort_by(f64::total_cmp);
    let at = |percent: usize| (times_s[(times_s.len() * percent).div_ceil(100) - 1] * 1e6).round() / 1e3;
    (!times_s.is_empty()).then(|| percents.map(at))
}

impl Streams {
    pub(super) fn of(viewings: &[Viewing]) -> Option<Self> {
        let [start_p50_ms, start_p95_ms] = percentiles_ms(viewings.iter().map(|one| one.start_s).collect(), [50, 95])?;
        let clean = viewings.iter().filter(|one| one.is_clean()).count();
        let stalls = viewings.iter().map(|one| one.stalls).sum();
        Some(Self { count: viewings.len(), clean, stalls, start_p50_ms, start_p95_ms })
    }
}

impl Recordings {
    pub(super) fn of(recordings: &[Recording]) -> Option<Self> {
        let [worst_wait_ms] = percentiles_ms(recordings.iter().map(|one| one.worst_wait_s).collect(), [100])?;
        let behind = recordings.iter().filter(|one| one.fell_behind).count();
        Some(Self { count: recordings.len(), behind, worst_wait_ms })
    }
}

impl Latency {
    pub(super) fn of(waits_s: Vec<f64>) -> Option<Self> {
        let count = waits_s.len();
        percentiles_ms(waits_s, [50, 99]).map(|[p50_ms, p99_ms]| Self { count, p50_ms, p99_ms })
    }
}

impl Report {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let streams = |Streams { count, clean, stalls, start_p95_ms, .. }: &Streams| {
            format!("{clean} of {count} clean, {stalls} stalls; 95% started within {start_p95_ms:.0} ms")
        };
        let recordings = |Recordings { count, behind, worst_wait_ms }: &Recordings| {
            format!("{} of {count} kept up; the longest wait was {worst_wait_ms:.0} ms", count - behind)
        };
        let latency = |Latency { count, p50_ms, p99_ms }: &Latency| {
            format!("{count}; half within {p50_ms:.1} ms, 99% within {p99_ms:.1} ms")
        };
        let copying = |bytes_per_s: f64| format!("{:.0} MB/s", bytes_per_s / 1e6);
        let lines = [
            ("streams:", self.streams.as_ref().map(streams)),
            ("recorders:", self.recorders.as_ref().map(recordings)),
            ("cameras:", self.cameras.as_ref().map(recordings)),
            ("small reads:", self.small_reads.as_ref().map(latency)),
            ("fsyncs:", self.fsyncs.as_ref().map(latency)),
            ("copying out:", self.copy_out_bytes_per_s.map(copying)),
            ("copying in:", self.copy_in_bytes_per_s.map(copying)),
            ("seeding:", self.seeder_reads_per_s.map(|rate| format!("{rate:.0} reads a second"))),
            ("probing:", self.probes_per_s.map(|rate| format!("{rate:.0} files a second"))),
        ];
        let mut measured = lines.into_iter().filter_map(|(label, line)| Some((label, line?)));
        measured.try_for_each(|(label, line)| writeln!(out, "{label:13}{line}"))
    }
}
