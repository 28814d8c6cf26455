//! The files that a load reads, spread evenly over some folders.
//!
//! A file's name determines its bytes, so whole files that an earlier run left are used again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::Advice;
use tactfs_fs::control::Request;

use super::clip::{Clip, fill_with_noise};
use super::load::Load;
use super::player::{self, Original, Title};
use crate::output::human;
use crate::{daemon, interrupt};

pub(super) const COPY_CHUNK_BYTES: usize = 1 << 20;
pub(super) const ARCHIVE_BITS_PER_S: u64 = 25_000_000;
const ARCHIVE_FILMS: usize = 16;
const ARCHIVE_FILM_MAX_SECONDS: u32 = 300;
/// Keeps the archive's seeds apart from the streams'.
const ARCHIVE_SEED: u64 = 1 << 16;
const POSTER_BYTES: u64 = 50_000;
const POSTERS_PER_DIRECTORY: usize = 50;
const SCRATCH: &str = "scratch";

pub(super) enum Contents {
    Film(Clip),
    Poster { seed: u64 },
}

impl Contents {
    pub fn size_bytes(&self) -> u64 {
        match self {
            Self::Film(clip) => clip.size_bytes(),
            Self::Poster { .. } => POSTER_BYTES,
        }
    }

    pub fn fill(&self, offset: u64, buffer: &mut [u8]) {
        match self {
            Self::Film(clip) => clip.fill(offset, buffer),
            Self::Poster { seed } => fill_with_noise(*seed, offset, buffer),
        }
    }

    /// Writes `range` to `file` for as long as `go_on` holds. Returns how many bytes that was.
    pub fn write(&self, file: &mut File, range: Range<u64>, go_on: impl Fn() -> bool) -> io::Result<u64> {
        let mut buffer = vec![0; COPY_CHUNK_BYTES.min((range.end - range.start) as usize)];
        let mut offset = range.start;
        while offset < range.end && go_on() {
            let chunk = &mut buffer[..COPY_CHUNK_BYTES.min((range.end - offset) as usize)];
            self.fill(offset, chunk);
            file.write_all(chunk)?;
            offset += chunk.len() as u64;
        }
        Ok(offset - range.start)
    }
}

pub(super) struct Item {
    pub path: PathBuf,
    pub contents: Contents,
}

impl Item {
    fn is_stored(&self) -> bool {
        self.path.metadata().is_ok_and(|metadata| metadata.len() == self.contents.size_bytes())
    }

    fn store(&self) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let whole = 0..self.contents.size_bytes();
        self.contents.write(&mut File::create(&self.path)?, whole, || interrupt::check().is_ok()).map(drop)
    }
}

pub struct Library {
    pub(super) load: Load,
    folders: Vec<PathBuf>,
    /// One for each stream.
    films: Vec<Item>,
    /// Films that nobody watches, for readers, seeders and probers.
    pub(super) archive: Vec<Item>,
    /// One for each small read, so that every one is cold.
    pub(super) posters: Vec<Item>,
}

impl Library {
    /// Touches no file.
    pub fn plan(load: Load, folders: Vec<PathBuf>) -> Self {
        let folder = |number: usize| &folders[number % folders.len()];
        let film = |shelf: &str, first_seed: u64, bits_per_s: u64, seconds: u32, number: usize| Item {
            path: folder(number).join(format!("{shelf}/{number}-{}k-{seconds}s.mkv", bits_per_s / 1000)),
            contents: Contents::Film(Clip::new(first_seed + number as u64, bits_per_s, seconds)),
        };
        let film_seconds = load.seconds + player::BUFFER_S as u32;
        let films = (0..load.streams).map(|number| film("films", 0, load.bits_per_s, film_seconds, number)).collect();

        // About 100 MB for each second of the run, so that a copy takes a good part of it to come round again.
        let archive_seconds = (2 * load.seconds).min(ARCHIVE_FILM_MAX_SECONDS);
        let archive_films = match load.readers + load.seeders + load.probers {
            0 => 0,
            _ => ARCHIVE_FILMS.max(load.readers).next_multiple_of(folders.len()),
        };
        let archive = (0..archive_films)
            .map(|number| film("archive", ARCHIVE_SEED, ARCHIVE_BITS_PER_S, archive_seconds, number))
            .collect();

        let posters = (0..load.small_reads_per_s * load.seconds as usize).map(|number| Item {
            path: folder(number).join(format!("posters/{}/{number}", number / folders.len() / POSTERS_PER_DIRECTORY)),
            contents: Contents::Poster { seed: !(number as u64) },
        });
        Self { posters: posters.collect(), load, folders, films, archive }
    }

    fn items(&self) -> impl Iterator<Item = &Item> {
        self.films.iter().chain(&self.archive).chain(&self.posters)
    }

    pub fn size_bytes(&self) -> u64 {
        self.items().map(|item| item.contents.size_bytes()).sum()
    }

    /// How much [`store`](Self::store) has to write.
    pub fn missing_bytes(&self) -> u64 {
        self.items().filter(|item| !item.is_stored()).map(|item| item.contents.size_bytes()).sum()
    }

    pub fn titles(&self) -> Vec<Title> {
        let titles = self.films.iter().filter_map(|Item { path, contents }| match contents {
            Contents::Film(clip) => {
                Some(Title { path: path.clone(), time_map: clip.time_map(), original: Original::Clip(clip.clone()) })
            }
            Contents::Poster { .. } => None,
        });
        titles.collect()
    }

    /// Writes the files that are missing, and returns once they are durable and laid out.
    pub fn store(&self) -> Result<()> {
        for item in self.items().filter(|item| !item.is_stored()) {
            item.store().with_context(|| format!("cannot write {:?}", item.path))?;
            interrupt::check()?;
        }
        self.clear_scratch()?;
        for folder in &self.folders {
            fs::create_dir(folder.join(SCRATCH)).with_context(|| format!("cannot write in {folder:?}"))?;
            let asked = folder.clone();
            // Only the mount's owner may ask, and anyone else can still measure.
            if daemon::mount_of(folder).is_ok()
                && let Err(error) = interrupt::run_or_abandon(move || daemon::ask::<()>(&asked, &Request::Wait))?
            {
                eprintln!("tactfs: cannot wait for the files to be laid out: {error:#}");
            }
        }
        // Only now, so that thousands of small files share a few commits. An interrupted run leaves whole files unsynced.
        for_each_file(self.items(), File::sync_all)
    }

    /// Drops the files from the kernel's page cache. A filesystem's own cache is out of reach.
    pub fn evict(&self) -> Result<()> {
        for_each_file(self.items(), |file| {
            evict(file, 0, 0);
            Ok(())
        })
    }

    /// Where writer `number` of some kind puts a file.
    pub(super) fn scratch_path(&self, number: usize, name: &str) -> PathBuf {
        self.folders[number % self.folders.len()].join(format!("{SCRATCH}/{number}-{name}"))
    }

    /// Removes what runs have written.
    pub fn clear_scratch(&self) -> Result<()> {
        let mut present = self.folders.iter().map(|folder| folder.join(SCRATCH)).filter(|path| path.exists());
        present.try_for_each(|path| fs::remove_dir_all(&path).with_context(|| format!("cannot remove {path:?}")))
    }
}

fn for_each_file<'a>(mut items: impl Iterator<Item = &'a Item>, action: fn(&File) -> io::Result<()>) -> Result<()> {
    items.try_for_each(|Item { path, .. }| {
        interrupt::check()?;
        File::open(path).and_then(|file| action(&file)).with_context(|| format!("cannot prepare {path:?}"))
    })
}

/// A length of zero means up to the end. It is only advice, which a filesystem may refuse.
pub(super) fn evict(file: &File, offset: u64, bytes: u64) {
    _ = rustix::fs::fadvise(file, offset, std::num::NonZeroU64::new(bytes), Advice::DontNeed);
}

pub fn check_free_space(directory: &Path, needed_bytes: u64) -> Result<()> {
    let space = rustix::fs::statvfs(directory).with_context(|| format!("cannot use {directory:?}"))?;
    let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
    let (needed, free) = (human::size(needed_bytes), human::size(free_bytes));
    ensure!(needed_bytes <= free_bytes, "this needs {needed} in {directory:?}, which has {free} free");
    Ok(())
}
