//! A track's sample tables, and forward-only look-ups in them.
//!
//! Runs are crossed by arithmetic, never sample by sample, so the work is bounded by the size of the tables and not by
//! the counts they claim.

use super::boxes::field;
use crate::input::big_endian;

/// The bodies of the table boxes, as they are in the file.
#[derive(Default)]
pub struct Tables {
    durations: Vec<u8>,
    chunk_runs: Vec<u8>,
    sizes: Vec<u8>,
    chunk_offsets: Vec<u8>,
    /// Bits per entry of `sizes`; zero if all samples have one size.
    size_bits: usize,
    offset_bytes: usize,
}

/// The entries of a table that begins with a version, flags and a count.
fn entries(body: &[u8], entry_bytes: usize) -> &[u8] {
    let rest = body.get(8..).unwrap_or_default();
    &rest[..(rest.len() / entry_bytes).min(field(body, 4, 4) as usize) * entry_bytes]
}

impl Tables {
    pub fn insert(&mut self, name: &[u8], body: &[u8]) {
        let table = body.to_vec();
        match name {
            b"stts" => self.durations = table,
            b"stsc" => self.chunk_runs = table,
            b"stsz" => (self.sizes, self.size_bits) = (table, if field(body, 4, 4) == 0 { 32 } else { 0 }),
            b"stz2" if matches!(field(body, 7, 1), 4 | 8 | 16) => {
                (self.sizes, self.size_bits) = (table, body[7].into());
            }
            b"stco" => (self.chunk_offsets, self.offset_bytes) = (table, 4),
            b"co64" => (self.chunk_offsets, self.offset_bytes) = (table, 8),
            _ => {}
        }
    }

    pub fn sample_count(&self) -> u64 {
        let listed = (self.sizes.len().saturating_sub(12) * 8).checked_div(self.size_bits);
        field(&self.sizes, 8, 4).min(listed.map_or(u64::MAX, |listed| listed as u64))
    }

    pub fn duration_ticks(&self) -> u64 {
        self.duration_runs().fold(0, |sum, (count, ticks)| sum.saturating_add(count * ticks))
    }

    /// The total size of the samples from `first` up to `end`.
    pub fn bytes(&self, first: u64, end: u64) -> u64 {
        let samples = first as usize..end as usize;
        match self.size_bits {
            0 => (end - first) * field(&self.sizes, 4, 4),
            4 => samples.map(|index| field(&self.sizes, 12 + index / 2, 1) >> (4 - index % 2 * 4) & 0xf).sum(),
            bits => samples.map(|index| field(&self.sizes, 12 + index * bits / 8, bits / 8)).sum(),
        }
    }

    fn duration_runs(&self) -> impl Iterator<Item = (u64, u64)> {
        entries(&self.durations, 8).chunks_exact(8).map(duration_run)
    }
}

/// A number of samples, and the duration of each. Some muxers write a negative duration to undo a glitch.
fn duration_run(entry: &[u8]) -> (u64, u64) {
    (field(entry, 0, 4), (field(entry, 4, 4) as i32).max(0) as u64)
}

/// Finds samples by time, and their offsets. The arguments of each method must not fall from one call to the next.
pub struct Cursor<'a> {
    tables: &'a Tables,
    /// The duration runs not yet passed, and the sample and time at which they begin.
    durations: &'a [u8],
    run_sample: u64,
    run_ticks: u64,
    /// The chunk runs and chunks not yet entered.
    chunk_runs: &'a [u8],
    chunk_offsets: &'a [u8],
    chunk_number: u64,
    samples_per_chunk: u64,
    /// The first sample after the current chunk.
    chunk_end: u64,
    sample: u64,
    offset: u64,
}

impl<'a> Cursor<'a> {
    pub fn new(tables: &'a Tables) -> Self {
        Self {
            tables,
            durations: entries(&tables.durations, 8),
            run_sample: 0,
            run_ticks: 0,
            chunk_runs: entries(&tables.chunk_runs, 12),
            chunk_offsets: entries(&tables.chunk_offsets, tables.offset_bytes.max(4)),
            chunk_number: 0,
            samples_per_chunk: 0,
            chunk_end: 0,
            sample: 0,
            offset: 0,
        }
    }

    /// The number of samples that are decoded before `ticks`.
    pub fn samples_before(&mut self, ticks: u64) -> u64 {
        let mut within_run = 0;
        while let Some((entry, rest)) = self.durations.split_at_checked(8) {
            let (count, duration) = duration_run(entry);
            let remaining = ticks.saturating_sub(self.run_ticks);
            if remaining <= count * duration {
                within_run = remaining.div_ceil(duration.max(1));
                break;
            }
            self.run_sample += count;
            self.run_ticks += count * duration;
            self.durations = rest;
        }
        (self.run_sample + within_run).min(self.tables.sample_count())
    }

    pub fn offset(&mut self, sample: u64) -> Option<u64> {
        if sample >= self.tables.sample_count() {
            return None;
        }
        while sample >= self.chunk_end {
            self.enter_chunk()?;
        }
        if sample > self.sample {
            self.offset = self.offset.saturating_add(self.tables.bytes(self.sample, sample));
            self.sample = sample;
        }
        Some(self.offset)
    }

    fn enter_chunk(&mut self) -> Option<()> {
        let (offset, rest) = self.chunk_offsets.split_at_checked(self.tables.offset_bytes.max(4))?;
        self.chunk_offsets = rest;
        self.chunk_number += 1;
        while let Some((run, rest)) = self.chunk_runs.split_at_checked(12)
            && field(run, 0, 4) <= self.chunk_number
        {
            self.samples_per_chunk = field(run, 4, 4);
            self.chunk_runs = rest;
        }
        self.offset = big_endian(offset);
        self.sample = self.chunk_end;
        self.chunk_end += self.samples_per_chunk;
        Some(())
    }
}
