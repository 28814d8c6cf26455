//! Seeded mixes of every way to read and change a file, over several handles and mappings, against a model.
//!
//! `TACTFS_MIXED_SEEDS=100..200` runs other seeds.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use memmap2::MmapMut;
use rand::prelude::*;
use rand::rngs::SmallRng;
use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::io::Errno;
use rustix::process::Signal;
use tactfs_tests::data::{KIB, assert_holds, noise};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{map_shared, set_attribute, write_asynchronously};

const PAGE: usize = 4 * KIB;
const MAX_BYTES: usize = 1536 * KIB;
const STEPS: usize = 700;

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    Update,
    Direct,
}

/// A file, what it should hold, and how it is open.
struct Subject {
    path: PathBuf,
    bytes: Vec<u8>,
    /// The time that was last set, and whether the file has been changed since.
    set_time: Option<(SystemTime, bool)>,
    handles: Vec<(Access, File)>,
    maps: Vec<MmapMut>,
}

impl Subject {
    fn new(path: PathBuf, bytes: Vec<u8>) -> Self {
        std::fs::write(&path, &bytes).unwrap();
        Self { path, bytes, set_time: None, handles: Vec::new(), maps: Vec::new() }
    }

    /// One that is open already, more often than not.
    fn handle(&mut self, random: &mut SmallRng, accesses: &[Access]) -> File {
        let suitable = self.handles.iter().filter(|(access, _)| accesses.contains(access)).choose(random);
        if let Some((_, file)) = suitable.filter(|_| random.random_bool(0.8)) {
            return file.try_clone().unwrap();
        }
        let (access, mut options) = (*accesses.choose(random).unwrap(), File::options());
        options.read(access != Access::Write).write(access != Access::Read);
        let file = options.custom_flags(if access == Access::Direct { libc::O_DIRECT } else { 0 }).open(&self.path);
        self.handles.push((access, file.unwrap()));
        self.handles.last().unwrap().1.try_clone().unwrap()
    }

    fn reader(&mut self, random: &mut SmallRng) -> File {
        self.handle(random, &[Access::Read, Access::Update])
    }

    fn writer(&mut self, random: &mut SmallRng) -> File {
        self.handle(random, &[Access::Write, Access::Update])
    }

    fn within(&self, range: &Range<usize>) -> Range<usize> {
        range.start.min(self.bytes.len())..range.end.min(self.bytes.len())
    }

    fn put(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
            self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
            self.note_change();
        }
    }

    fn note_change(&mut self) {
        self.set_time.iter_mut().for_each(|(_, has_changed)| *has_changed = true);
    }

    /// A mapping, and the part of `range` that is in both it and the file.
    fn mapped(&mut self, random: &mut SmallRng, range: &Range<usize>) -> Option<(usize, Range<usize>)> {
        if !self.bytes.is_empty() && (self.maps.is_empty() || random.random_bool(0.1)) {
            let map = map_shared(&self.handle(random, &[Access::Update]));
            self.maps.push(map);
        }
        let (index, range) = ((0..self.maps.len()).choose(random)?, self.within(range));
        Some((index, range.start..range.end.min(self.maps[index].len()))).filter(|(_, range)| !range.is_empty())
    }

    fn change(&mut self, random: &mut SmallRng, range: Range<usize>) {
        let (bytes, offset) = (noise(random.random(), range.len()), range.start as u64);
        match random.random_range(0..12) {
            0..5 => {
                let Some((index, range)) = self.mapped(random, &range) else { return };
                self.maps[index][range.clone()].copy_from_slice(&bytes[..range.len()]);
                self.put(range.start, &bytes[..range.len()]);
            }
            5 | 6 => {
                self.writer(random).write_all_at(&bytes, offset).unwrap();
                self.put(range.start, &bytes);
            }
            7 => {
                let (file, (start, mut pages)) = (self.handle(random, &[Access::Direct]), whole_pages(&range));
                pages[..bytes.len()].copy_from_slice(&bytes);
                match random.random() {
                    true => file.write_all_at(&pages, start as u64).unwrap(),
                    false => assert_eq!(write_asynchronously(&file, &pages, start as u64), Ok(pages.len())),
                }
                self.put(start, &pages);
            }
            8 => {
                self.writer(random).set_len(range.end as u64).unwrap();
                self.bytes.resize(range.end, 0);
                self.note_change();
            }
            9 => {
                let (mode, inside) = (FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, self.within(&range));
                rustix::fs::fallocate(self.writer(random), mode, offset, range.len() as u64).unwrap();
                self.bytes[inside].fill(0);
                self.note_change();
            }
            _ => {
                let time = SystemTime::UNIX_EPOCH + Duration::from_secs(random.random_range(0..1_000_000_000));
                self.reader(random).set_modified(time).unwrap();
                self.set_time = Some((time, false));
            }
        }
    }

    fn check(&mut self, random: &mut SmallRng, range: Range<usize>, pool: &Pool) {
        let inside = self.within(&range);
        match random.random_range(0..8) {
            0 => {
                let mut seen = vec![0; range.len()];
                let count = self.reader(random).read_at(&mut seen, range.start as u64).unwrap();
                assert!(seen[..count] == self.bytes[inside], "read {range:?}");
            }
            1 => {
                let (file, (start, mut pages)) = (self.handle(random, &[Access::Direct]), whole_pages(&range));
                let count = file.read_at(&mut pages, start as u64).unwrap();
                assert!(pages[..count] == self.bytes[self.within(&(start..start + pages.len()))], "direct {range:?}");
            }
            2 => {
                let Some((index, range)) = self.mapped(random, &range) else { return };
                assert!(self.maps[index][range.clone()] == self.bytes[range.clone()], "mapped {range:?}");
            }
            3 => {
                let (path, file, mut offset) = (pool.scratch.path("sent"), self.reader(random), inside.start as u64);
                let sent = File::create(&path).unwrap();
                while let left @ 1.. = inside.end - offset as usize {
                    assert_ne!(rustix::fs::sendfile(&sent, &file, Some(&mut offset), left).unwrap(), 0);
                }
                assert_holds(&path, &self.bytes[inside]);
            }
            4 | 5 => self.check_holes(random),
            _ => self.check_attributes(),
        }
    }

    fn check_holes(&mut self, random: &mut SmallRng) {
        let (file, mut hole) = (self.reader(random), 0);
        while hole < self.bytes.len() {
            let data = match rustix::fs::seek(&file, SeekFrom::Data(hole as u64)) {
                Err(Errno::NXIO) => self.bytes.len(),
                found => found.unwrap() as usize,
            };
            assert!(self.bytes[hole..data] == vec![0; data - hole], "{hole}..{data} is called a hole");
            hole = rustix::fs::seek(&file, SeekFrom::Hole(data as u64)).map_or(data, |found| found as usize);
            assert!(hole > data || data == self.bytes.len());
        }
    }

    fn check_attributes(&self) {
        let metadata = self.path.metadata().unwrap();
        let used_pages = self.bytes.chunks(PAGE).filter(|page| **page != [0; PAGE][..page.len()]).count();
        assert_eq!(metadata.len() as usize, self.bytes.len());
        assert!(metadata.blocks() as usize * 512 >= used_pages * PAGE, "{} blocks", metadata.blocks());
        match self.set_time {
            Some((time, false)) => assert_eq!(metadata.modified().unwrap(), time),
            // The first store of a new mapping may take a second to show.
            Some((time, true)) => {
                eventually("the time moves", || self.path.metadata().unwrap().modified().unwrap() > time)
            }
            None => {}
        }
    }

    fn copy_from(&mut self, source: &mut Self, random: &mut SmallRng, range: Range<usize>) {
        let (from, to, range) = (source.reader(random), self.writer(random), source.within(&range));
        let target = random.random_range(0..MAX_BYTES - range.len());
        let (mut read, mut written) = (range.start as u64, target as u64);
        while let left @ 1.. = range.end - read as usize {
            assert_ne!(rustix::fs::copy_file_range(&from, Some(&mut read), &to, Some(&mut written), left).unwrap(), 0);
        }
        self.put(target, &source.bytes[range]);
    }

    fn let_go_of_some(&mut self, random: &mut SmallRng, share: f64) {
        self.handles.retain(|_| !random.random_bool(share));
        self.maps.retain(|_| !random.random_bool(share * share));
    }
}

/// Where they start, and an aligned buffer for them.
fn whole_pages(range: &Range<usize>) -> (usize, MmapMut) {
    let start = range.start / PAGE * PAGE;
    (start, MmapMut::map_anon(range.end.next_multiple_of(PAGE) - start).unwrap())
}

/// Ends the daemon in one of the ways that must lose nothing, and starts another.
fn restart(pool: &mut Pool, subjects: &mut [Subject], random: &mut SmallRng) {
    let way = random.random_range(0..3);
    if way == 0 {
        pool.signal(Signal::TERM);
        assert!(pool.await_daemon().success());
    } else if way == 1 {
        pool.settle();
        pool.crash();
    }
    subjects.iter_mut().for_each(|subject| subject.let_go_of_some(random, 1.0));
    if way == 2 {
        pool.unmount();
    }
    pool.mount();
    for subject in subjects {
        subject.check_attributes();
        assert_holds(&subject.path, &subject.bytes);
    }
}

fn run(seed: u64) {
    let (mut pool, random) = (Pool::on_images(&[256, 256]), &mut SmallRng::seed_from_u64(seed));
    pool.mount();
    let mut subjects = ["plain", "film"].map(|name| Subject::new(pool.path(name), noise(seed, PAGE)));
    // A timed file gets direct handles.
    set_attribute(&pool.path("film"), "user.tactfs.bitrate", "8M").unwrap();
    pool.settle();
    for step in 1..=STEPS {
        let longest = *[10, PAGE, 20 * KIB, 300 * KIB].choose(random).unwrap();
        let length = random.random_range(1..=longest);
        let start = random.random_range(0..MAX_BYTES - length);
        subjects.shuffle(random);
        let ([subject, other], range) = (&mut subjects, start..start + length);
        match random.random_range(0..20) {
            0..9 => subject.change(random, range),
            9..17 => subject.check(random, range, &pool),
            17 => subject.copy_from(other, random, range),
            _ => subject.let_go_of_some(random, 0.7),
        }
        if step % (STEPS / 4) == 0 {
            restart(&mut pool, &mut subjects, random);
        }
    }
}

#[test]
fn every_way_to_use_a_file_agrees_with_every_other() {
    let seeds = std::env::var("TACTFS_MIXED_SEEDS").unwrap_or("0..3".into());
    let (first, end) = seeds.split_once("..").expect("seeds are given as FIRST..END");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        eprintln!("seed {seed}");
        run(seed);
    }
}
