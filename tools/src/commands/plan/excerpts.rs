//! The sizes of a file's seconds, from as little of it as will do.
//!
//! Most formats can be timed only by reading them through. Of a large file, the scanner is therefore given the head and
//! then a few excerpts as if they followed on. It takes each gap for damage and finds its feet again.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use tactfs_media::Scanner;

const READ_BYTES: usize = 128 << 10;
/// A file up to this size is read through. It also bounds the head, and each excerpt.
const MOST_BYTES: u64 = 64 << 20;
const EXCERPTS: u64 = 8;
const EXCERPT_SECONDS: usize = 3;

struct Reading<'a> {
    file: &'a File,
    length: u64,
    deadline: Instant,
    scanner: Scanner,
    /// From the scanner's offsets to the file's.
    skipped_bytes: u64,
}

/// `None` if the file is not media. Past the `deadline`, the error is `TimedOut`.
pub fn second_sizes(file: &File, length: u64, deadline: Instant) -> io::Result<Option<Vec<u64>>> {
    let mut reading = Reading { file, length, deadline, scanner: Scanner::new(), skipped_bytes: 0 };
    reading.read_until(|starts| length > MOST_BYTES && starts.len() > 1)?;
    if reading.position().is_none() {
        let ends = reading.scanner.finish(length).map(|map| [map.starts, vec![length]].concat());
        return Ok(ends.map(|ends| differences(&ends)));
    }

    let mut excerpts = Vec::new();
    for index in 0..EXCERPTS {
        let Some(position) = reading.position() else { break };
        reading.skipped_bytes += (length / (2 * EXCERPTS) * (2 * index + 1)).saturating_sub(position);
        let known = reading.scanner.starts().len();
        reading.read_until(|starts| whole_seconds(&starts[known..]).len() > EXCERPT_SECONDS)?;
        let sizes = differences(whole_seconds(&reading.scanner.starts()[known..]));
        excerpts.extend(Some(sizes).filter(|sizes| sizes.iter().any(|&size| size > 0)));
    }
    // Excerpts that are spread evenly over the bytes fall mostly in heavy scenes. The harmonic mean undoes that.
    let mean = |sizes: &[u64]| sizes.iter().sum::<u64>() as f64 / sizes.len() as f64;
    let bytes_per_s = excerpts.len() as f64 / excerpts.iter().map(|sizes| 1.0 / mean(sizes)).sum::<f64>();
    let sizes = excerpts.concat();
    let scale = bytes_per_s / mean(&sizes);
    Ok((!sizes.is_empty()).then(|| sizes.iter().map(|&size| (size as f64 * scale) as u64).collect()))
}

/// The seconds that were skipped all start at the first packet after a gap, as does the one that it cut into.
fn whole_seconds(starts: &[u64]) -> &[u64] {
    &starts[starts.partition_point(|&start| start == starts[0])..]
}

fn differences(offsets: &[u64]) -> Vec<u64> {
    offsets.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

impl Reading<'_> {
    /// In the file; `None` once the scanner has all that it wants.
    fn position(&self) -> Option<u64> {
        self.scanner.wanted().map(|wanted| wanted.saturating_add(self.skipped_bytes)).filter(|&at| at < self.length)
    }

    fn read_until(&mut self, is_enough: impl Fn(&[u64]) -> bool) -> io::Result<()> {
        let (mut buffer, mut read_bytes) = (vec![0; READ_BYTES], 0);
        while let Some(position) =
            self.position().filter(|_| read_bytes < MOST_BYTES && !is_enough(self.scanner.starts()))
        {
            if Instant::now() > self.deadline {
                return Err(io::ErrorKind::TimedOut.into());
            }
            let bytes = &mut buffer[..(self.length - position).min(READ_BYTES as u64) as usize];
            self.file.read_exact_at(bytes, position)?;
            self.scanner.push(position - self.skipped_bytes, bytes);
            read_bytes += bytes.len() as u64;
        }
        Ok(())
    }
}
