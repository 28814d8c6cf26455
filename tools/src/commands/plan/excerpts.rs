//! The sizes of a file's seconds, from as little of it as will do.
//!
//! Most formats can be timed only by reading them through. Of a large file, the scanner is therefore given the head and
//! then a few excerpts as if they followed on. It takes each gap for damage and resumes after it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use tactfs_media::Scanner;

const READ_BYTES: usize = 128 << 10;
/// A file up to this size is read through. It also bounds the head, and each excerpt.
const MOST_BYTES: u64 = 64 << 20;
/// Matroska's times survive gaps of up to ten minutes, so this many give the true length of most films.
const EXCERPTS: u64 = 16;
/// An excerpt is this part of the file, within the range: about two seconds of a film.
const EXCERPT_PART: u64 = 4000;
const EXCERPT_BYTES: (u64, u64) = (2 << 20, 16 << 20);

struct Reading<'a> {
    file: &'a File,
    length: u64,
    deadline: Instant,
    scanner: Scanner,
    /// From the scanner's offsets to the file's.
    skipped_bytes: u64,
}

/// A gap and the excerpt after it. The pairs are bytes and seconds.
struct Step {
    gap_bytes_per_s: u64,
    with_gap: (u64, usize),
    without_gap: (u64, usize),
}

/// `None` if the file is not media. Past the `deadline`, the error is `TimedOut`.
pub fn second_sizes(file: &File, length: u64, deadline: Instant) -> io::Result<Option<Vec<u64>>> {
    let mut reading = Reading { file, length, deadline, scanner: Scanner::new(), skipped_bytes: 0 };
    reading.read_until(|starts| length > MOST_BYTES && starts.len() > 1)?;
    if reading.position().is_none() {
        let ends = reading.scanner.finish(length).map(|map| [map.starts, vec![length]].concat());
        return Ok(ends.map(|ends| differences(&ends)));
    }

    // Excerpts of one size, and not of one duration, give each scene the weight of its playing time.
    let excerpt_bytes = (length / EXCERPT_PART).clamp(EXCERPT_BYTES.0, EXCERPT_BYTES.1);
    let is_enough =
        |starts: &[u64]| matches!(whole_seconds(starts), [first, .., last] if last - first >= excerpt_bytes);
    let (mut sizes, mut steps) = (Vec::new(), Vec::new());
    for index in 0..EXCERPTS {
        let Some(position) = reading.position() else { break };
        let skipped_bytes = (length / (2 * EXCERPTS) * (2 * index + 1)).saturating_sub(position);
        reading.skipped_bytes += skipped_bytes;
        let known = reading.scanner.starts().len();
        match reading.read_until(|starts| is_enough(&starts[known..])) {
            Err(error) if error.kind() == io::ErrorKind::TimedOut && index >= EXCERPTS / 4 => break,
            read => read?,
        }
        let starts = &reading.scanner.starts()[known..];
        let whole_sizes = differences(whole_seconds(starts));
        steps.push(Step {
            gap_bytes_per_s: skipped_bytes / (1 + starts.len() - whole_seconds(starts).len()) as u64,
            with_gap: (reading.position().unwrap_or(length) - position, starts.len()),
            without_gap: (whole_sizes.iter().sum(), whole_sizes.len()),
        });
        sizes.extend(whole_sizes);
    }

    // Where a format tells how long a gap played, the gap counts too. Where it does not, the gap seems absurdly dense.
    let Some(&largest) = sizes.iter().max().filter(|&&largest| largest > 0) else { return Ok(None) };
    let counted = steps
        .iter()
        .map(|step| if step.gap_bytes_per_s <= largest + largest / 2 { step.with_gap } else { step.without_gap });
    let (bytes, seconds) = counted.fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
    let scale = (bytes as f64 / seconds as f64) / (sizes.iter().sum::<u64>() as f64 / sizes.len() as f64);
    Ok(Some(sizes.iter().map(|&size| (size as f64 * scale).ceil() as u64).collect()))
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
