//! The metrics. Any local user can read them, so they name no file and no process, and only disks add to their number.

use std::borrow::Cow;
use std::fmt;
use std::path::Path;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;
use tactfs_fs::report::{CacheStatus, DiskState, DiskStatus, Reach, Room, StallTotal, Status};

use crate::background_work;
use crate::commands::status::health::Health;
use crate::commands::status::reading::Reading;
use crate::output::escape;

type Labels = Vec<(&'static str, String)>;

struct Writer<'a>(DescriptorEncoder<'a>);

impl Writer<'_> {
    fn family(&mut self, kind: MetricType, name: &str, help: &str, samples: Vec<(Labels, f64)>) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        samples.iter().try_for_each(|(labels, value)| match kind {
            Counter => family.encode_family(labels)?.encode_counter::<NoLabelSet, _, u64>(value, None),
            _ => family.encode_family(labels)?.encode_gauge(value),
        })
    }

    fn one(&mut self, kind: MetricType, name: &str, help: &str, value: f64) -> fmt::Result {
        self.family(kind, name, help, vec![(Vec::new(), value)])
    }

    fn pool(&mut self, Reading { status, reach, .. }: &Reading) -> fmt::Result {
        let health = Health::of(status);
        let states = Health::ALL.map(|state| (vec![("state", state.word().into())], (state == health).into()));
        self.family(Gauge, "state", "1 for the state that the pool is in.", states.into())?;
        self.one(Gauge, "read_only", "Whether it is mounted read-only.", status.read_only.into())?;
        self.one(Gauge, "size_bytes", "Room for files with the usual number of copies.", status.size_bytes as f64)?;
        self.one(Gauge, "free_bytes", "How much of that room is left.", status.free_bytes as f64)?;
        self.one(Gauge, "damaged_files", "Files that have lost data.", status.damaged_count as f64)?;
        let unreachable = reach.unreachable_count as f64;
        self.one(Gauge, "unreachable_files", "Files with parts that are only on disks which are out.", unreachable)?;
        self.one(Gauge, "waiting", "Whether it waits for a disk that it cannot do without.", reach.waiting.into())?;
        self.one(Gauge, "unsettled_files", "Files yet to be timed or re-cut.", status.unsettled_files as f64)?;
        self.one(Gauge, "bad_copies", "Found by the work under way, or else by the last.", status.bad_copies as f64)?;
        let work =
            status.work.iter().map(|work| (vec![("kind", work.kind.clone())], background_work::share_done(work)));
        self.family(Gauge, "work_done_ratio", "Progress of a scrub, a rebuild or a rebalance.", work.collect())
    }

    fn streams(&mut self, Reading { status, room, stalls, .. }: &Reading) -> fmt::Result {
        let (mut counts, mut rates) = (Vec::new(), Vec::new());
        for (recording, admitted) in [(false, true), (false, false), (true, true), (true, false)] {
            let kind = if recording { "recording" } else { "playing" };
            let labels = vec![("kind", kind.to_string()), ("admitted", admitted.to_string())];
            let alike =
                status.streams.iter().filter(|other| (other.recording, other.admitted) == (recording, admitted));
            counts.push((labels.clone(), alike.clone().count() as f64));
            rates.push((labels, alike.map(|stream| stream.bits_per_s).sum::<u64>() as f64 / 8.0));
        }
        self.family(Gauge, "streams", "Streams that hold a reservation or were refused one.", counts)?;
        self.family(Gauge, "streams_bytes_per_second", "The sum of their mean rates.", rates)?;
        self.one(
            Counter,
            "glitches",
            "Waits of streams that had been admitted, which went more than 40 ms past what they had in hand.",
            status.glitches as f64,
        )?;
        let by_cause = |value: fn(&StallTotal) -> f64| {
            stalls.stalls.iter().map(|total| (vec![("cause", total.cause.clone())], value(total))).collect()
        };
        self.family(
            Counter,
            "stalls",
            "Such waits of all streams, admitted or not.",
            by_cause(|total| total.count as f64),
        )?;
        self.family(Counter, "stalled_seconds", "How far past it they went.", by_cause(|total| total.seconds))?;
        let Some(Room { streams, bits_per_s }) = *room else { return Ok(()) };
        self.one(Gauge, "room_streams", "How many more streams would be admitted.", streams as f64)?;
        self.one(Gauge, "room_stream_bytes_per_second", "The rate of each of those.", bits_per_s as f64 / 8.0)
    }

    fn small_reads(&mut self, status: &Status) -> fmt::Result {
        let (reads, mut below) = (&status.small_reads, 0);
        let buckets = reads
            .buckets
            .iter()
            .map(|bucket| (bucket.under_s, bucket.count.saturating_sub(std::mem::replace(&mut below, bucket.count))));
        let help = "How long reads of small files took to answer.";
        let mut histogram = self.0.encode_descriptor("small_read_seconds", help, None, Histogram)?;
        histogram.encode_histogram::<NoLabelSet>(reads.sum_s, reads.count, &buckets.collect::<Vec<_>>(), None)
    }

    fn disks(&mut self, status: &Status) -> fmt::Result {
        let disks = || status.disks.iter().enumerate().map(|(number, disk)| (("disk", number.to_string()), disk));
        let mut each = |kind, name, help, value: fn(&DiskStatus) -> f64| {
            self.family(kind, name, help, disks().map(|(label, disk)| (vec![label], value(disk))).collect())
        };
        each(Gauge, "disk_online", "0 while it is out or missing.", |disk| (disk.state == DiskState::Online).into())?;
        each(Gauge, "disk_size_bytes", "Its size.", |disk| disk.size_bytes as f64)?;
        each(Gauge, "disk_used_bytes", "Its data and metadata.", |disk| disk.used_bytes as f64)?;
        each(Gauge, "disk_slowdown_ratio", "Measured over calibrated service time.", |disk| disk.slowdown)?;
        each(Counter, "disk_read_bytes", "Read from it.", |disk| disk.read_bytes as f64)?;
        each(Counter, "disk_written_bytes", "Written to it.", |disk| disk.written_bytes as f64)?;
        each(Counter, "disk_errors", "Failed requests and wrong checksums.", |disk| disk.errors as f64)?;
        let busy = disks().flat_map(|(label, disk)| {
            disk.busy_s.named().map(|(class, busy_s)| (vec![label.clone(), ("class", class.into())], busy_s))
        });
        self.family(Counter, "disk_busy_seconds", "Time spent on each class of request.", busy.collect())
    }

    fn sleep(&mut self, reach: &Reach) -> fmt::Result {
        let disks = reach.disk_health.iter().enumerate();
        let idle = disks.map(|(number, disk)| (vec![("disk", number.to_string())], disk.idle_s));
        self.family(Gauge, "disk_idle_seconds", "Since its last request.", idle.collect())
    }

    fn cache(&mut self, CacheStatus { state, errors, figures, .. }: &CacheStatus) -> fmt::Result {
        self.one(
            Gauge,
            "cache_online",
            "0 while the cache has failed or is missing.",
            (*state == DiskState::Online).into(),
        )?;
        self.one(Counter, "cache_errors", "Its outages, bad sectors and wrong checksums.", *errors as f64)?;
        if *state != DiskState::Online {
            return Ok(());
        }
        let kinds = [("metadata", figures.metadata_bytes), ("kept", figures.kept_bytes), ("films", figures.film_bytes)];
        let used = kinds.map(|(kind, bytes)| (vec![("kind", kind.into())], bytes as f64));
        self.family(Gauge, "cache_used_bytes", "What it holds.", used.into())?;
        self.one(Gauge, "cache_size_bytes", "Its size.", figures.size_bytes as f64)?;
        self.one(Counter, "cache_read_bytes", "Read from it.", figures.read_bytes as f64)?;
        self.one(Counter, "cache_written_bytes", "Written to it since it was added.", figures.written_bytes as f64)?;
        self.one(Gauge, "cache_writable_bytes", "What its daily limit allows now.", figures.writable_bytes as f64)
    }
}

#[derive(Debug)]
struct Scrape(Option<Reading>);

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut writer = Writer(encoder);
        writer.one(Gauge, "up", "Whether the pool is mounted and its daemon answers.", self.0.is_some().into())?;
        let Some(reading) = &self.0 else { return Ok(()) };
        writer.pool(reading)?;
        writer.streams(reading)?;
        writer.small_reads(&reading.status)?;
        writer.disks(&reading.status)?;
        writer.sleep(&reading.reach)?;
        reading.cache.iter().try_for_each(|cache| writer.cache(cache))
    }
}

/// In the format of [`prometheus_text::CONTENT_TYPE`]. The mount point tells the pools of one machine apart.
pub fn encode(directory: &Path, reading: Option<Reading>) -> Result<String, fmt::Error> {
    let label = (Cow::from("mountpoint"), Cow::from(escape::printable(&directory.to_string_lossy())));
    let mut registry = Registry::with_prefix_and_labels("tactfs", std::iter::once(label));
    registry.register_collector(Box::new(Scrape(reading)));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).map(|()| text)
}
