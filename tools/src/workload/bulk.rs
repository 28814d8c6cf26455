//! Programs that go as fast as they are let: copies, seeders and probers. Each returns its rate per second.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use rand::prelude::*;

use super::clip::Clip;
use super::clock::Clock;
use super::library::{ARCHIVE_BITS_PER_S, COPY_CHUNK_BYTES, Contents, Library, evict};

const IMPORT_SECONDS: u32 = 80;
/// Two films, because a filesystem may take a while to free the last.
pub(super) const BYTES_PER_WRITER: u64 = 2 * IMPORT_SECONDS as u64 * ARCHIVE_BITS_PER_S / 8;
const TORRENT_BLOCK_BYTES: u64 = 16 << 10;
const PROBE_READ_BYTES: u64 = 32 << 10;

/// Has `visit` work on film after film of the archive, and adds up what it returns.
fn visit_archive(
    clock: &Clock,
    library: &Library,
    mut next_film: impl FnMut() -> usize,
    mut visit: impl FnMut(&mut File, u64) -> io::Result<u64>,
) -> Result<f64> {
    let mut done = 0;
    while clock.is_running() {
        let film = &library.archive[next_film() % library.archive.len()];
        let visited = File::open(&film.path).and_then(|mut file| visit(&mut file, film.contents.size_bytes()));
        done += visited.with_context(|| format!("cannot read {:?}", film.path))?;
    }
    Ok(done as f64 / clock.now_s())
}

/// In bytes. Readers take different films, so that none rides on another's cache.
pub(super) fn copy_out(clock: &Clock, library: &Library, number: usize) -> Result<f64> {
    let mut own_films = (number..library.archive.len()).step_by(library.load.readers).cycle();
    let mut buffer = vec![0; COPY_CHUNK_BYTES];
    let copy = |file: &mut File, _| {
        let mut copied = 0;
        while clock.is_running()
            && let bytes @ 1.. = file.read(&mut buffer)?
        {
            copied += bytes as u64;
        }
        evict(file, 0, 0);
        Ok(copied)
    };
    visit_archive(clock, library, || own_films.next().unwrap_or(number), copy)
}

/// In bytes. The last fsync is part of the time, so what merely reached a cache does not count.
pub(super) fn copy_in(clock: &Clock, library: &Library, number: usize) -> Result<f64> {
    let path = library.scratch_path(number, "import.mkv");
    let film = Contents::Film(Clip::new(number as u64, ARCHIVE_BITS_PER_S, IMPORT_SECONDS));
    let copy = || -> io::Result<f64> {
        let mut copied = 0;
        loop {
            let mut file = File::create(&path)?;
            copied += film.write(&mut file, 0..film.size_bytes(), || clock.is_running())?;
            file.sync_all()?;
            if !clock.is_running() {
                return Ok(copied as f64 / clock.now_s());
            }
            fs::remove_file(&path)?;
        }
    };
    copy().with_context(|| format!("cannot write {path:?}"))
}

/// In reads. A torrent client keeps its file open, and its peers ask for blocks in any order.
pub(super) fn seed(clock: &Clock, library: &Library, number: usize) -> Result<f64> {
    let (mut random, mut block) = (StdRng::seed_from_u64(number as u64), [0; TORRENT_BLOCK_BYTES as usize]);
    let serve = |file: &mut File, size_bytes: u64| {
        let mut reads = 0;
        while clock.is_running() {
            let offset = random.random_range(0..size_bytes / TORRENT_BLOCK_BYTES) * TORRENT_BLOCK_BYTES;
            file.read_exact_at(&mut block, offset)?;
            evict(file, offset, TORRENT_BLOCK_BYTES);
            reads += 1;
        }
        Ok(reads)
    };
    visit_archive(clock, library, || number, serve)
}

/// In files. Head, tail and head as ffprobe reads them, and then a frame for a thumbnail. The archive has far fewer
/// films than a scan visits, so that frame is what reaches the disk on a filesystem with a cache of its own.
pub(super) fn probe(clock: &Clock, library: &Library, number: usize) -> Result<f64> {
    let (mut random, mut buffer) = (StdRng::seed_from_u64(!(number as u64)), [0; PROBE_READ_BYTES as usize]);
    let probe = |file: &mut File, size_bytes: u64| {
        let frame = random.random_range(0..size_bytes / PROBE_READ_BYTES) * PROBE_READ_BYTES;
        let offsets = [0, size_bytes - PROBE_READ_BYTES, PROBE_READ_BYTES, frame];
        offsets.iter().try_for_each(|&offset| file.read_exact_at(&mut buffer, offset))?;
        offsets.iter().for_each(|&offset| evict(file, offset, PROBE_READ_BYTES));
        Ok(1)
    };
    let mut films = number..;
    visit_archive(clock, library, || films.next().unwrap_or(number), probe)
}
