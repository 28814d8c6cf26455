//! Disks that lose power, fail, hiccup, rot and misdirect writes.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash};
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::{Engine, NewInode, Options, Write};
use tactfs_layout::assembly::{Absence, Assembly, AssemblyError, NamedDevice, assemble};
use tactfs_layout::buffer::Buffer;
use tactfs_layout::cache::Header;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::check::{Examination, examine};
use tactfs_layout::device::{Device, MemoryDisk};
use tactfs_layout::store::Store;
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_layout::volume::Unscheduled;

pub const DISK_BYTES: u64 = 96 * MIB;

pub fn calibration() -> Calibration {
    Calibration::flat(1e-5, 1e9)
}

/// A disk that a request finds so is reset, and may lose what it had not flushed; by a stall, only if that is long.
#[derive(Clone, Copy, PartialEq)]
pub enum Hiccup {
    Stall,
    Errors,
}

pub struct Control {
    pub random: StdRng,
    /// The chance that a power cut is recorded just before a write or a flush. The disks themselves go on.
    pub cut_chance: f64,
    /// Labels the cuts.
    pub step: usize,
    pub cuts: Vec<(usize, Arc<World>)>,
    /// This disk now and then rots, misdirects a write, or fails a read.
    pub treacherous: Option<usize>,
    /// This disk dies after so many more writes and flushes.
    pub dying: Option<(usize, u32)>,
    pub bad_sectors: Vec<(usize, u64)>,
    pub bad_sector_takes: Duration,
    pub bad_reads: usize,
    /// The chance that a request begins a hiccup of its disk or of all, if it is one of the first so many.
    pub hiccup_chance: (f64, usize),
    /// With their ends.
    hiccups: BTreeMap<usize, (Hiccup, Instant)>,
    /// After so many more writes and flushes one fails, with a reset.
    pub failing_change: Option<u32>,
    /// After so many more, every disk is unplugged.
    pub unplugging: Option<u32>,
    /// How often each disk has been unplugged.
    unplugged: BTreeMap<usize, usize>,
    /// Flushes do nothing.
    pub lying: bool,
    /// What disks that are opened from now on say of the kernel's patience. It is short, for tests in real time.
    pub timeout: Duration,
    pub leaves_cache_out: bool,
    /// Mounts discard what they free, and it then reads as nonsense.
    pub discards: bool,
    /// The first so many disks sleep after half a minute, and take this long to wake.
    pub spin_up: Option<(usize, Duration)>,
    /// How many each disk has had, and when it was or will be ready for the last.
    pub requests: BTreeMap<usize, (u64, Instant)>,
    /// Of every write, in order.
    pub trace: DefaultHasher,
}

pub struct World {
    pub disks: Vec<Arc<MemoryDisk>>,
    control: Mutex<Control>,
    /// Held to make the first disk hang.
    pub brake: parking_lot::RwLock<()>,
}

/// With how often the disk had been unplugged when it was opened.
struct Simulated(Arc<World>, usize, usize);

/// Whether this call is the one that a countdown was for.
fn is_due(countdown: &mut Option<u32>) -> bool {
    *countdown = countdown.map(|left| left - 1);
    countdown.take_if(|left| *left == 0).is_some()
}

impl Control {
    fn unplugged(&self, disk: usize) -> usize {
        self.unplugged.get(&disk).copied().unwrap_or(0)
    }

    /// Each is short enough to be waited out, and the pool gets time to find out that the last is over.
    fn draw_hiccup(&mut self, disk: usize) {
        let (chance, disks) = self.hiccup_chance;
        let is_calm = self.hiccups.values().all(|(_, end)| Instant::now() > *end + Duration::from_secs(3));
        if disk < disks && is_calm && self.random.random_bool(chance) {
            let kinds = [(Hiccup::Stall, [1.0, 12.0, 25.0]), (Hiccup::Errors, [0.001, 0.3, 5.0])];
            let (hiccup, lengths_s) = *kinds.choose(&mut self.random).unwrap();
            let end = Instant::now() + Duration::from_secs_f64(*lengths_s.choose(&mut self.random).unwrap());
            let struck = if self.random.random_bool(0.25) { 0..disks } else { disk..disk + 1 };
            self.hiccups.extend(struck.map(|disk| (disk, (hiccup, end))));
        }
    }
}

impl World {
    fn of(disks: Vec<MemoryDisk>, seed: u64) -> Arc<Self> {
        let (random, (cuts, bad_sectors)) = (StdRng::seed_from_u64(seed), Default::default());
        let control = Control {
            random,
            cut_chance: 0.0,
            step: 0,
            cuts,
            treacherous: None,
            dying: None,
            bad_sectors,
            bad_sector_takes: Duration::ZERO,
            bad_reads: 0,
            hiccup_chance: (0.0, 0),
            hiccups: BTreeMap::new(),
            failing_change: None,
            unplugging: None,
            unplugged: BTreeMap::new(),
            lying: false,
            leaves_cache_out: false,
            discards: false,
            spin_up: None,
            requests: BTreeMap::new(),
            timeout: Duration::from_millis(300),
            trace: DefaultHasher::new(),
        };
        Arc::new(Self {
            disks: disks.into_iter().map(Arc::new).collect(),
            control: Mutex::new(control),
            brake: Default::default(),
        })
    }

    /// A pool of the first `members` disks, and a spare.
    pub fn formatted(members: usize, copies: u8, seed: u64) -> Arc<Self> {
        let world = Self::of((0..=members).map(|_| MemoryDisk::new(DISK_BYTES)).collect(), seed);
        tactfs_mkfs::format((0..members).map(|disk| (world.device(disk), calibration())).collect(), copies).unwrap();
        world
    }

    /// The same, with disks that are taken to spin.
    pub fn spinning(members: usize, copies: u8, seed: u64) -> Arc<Self> {
        let world = Self::of((0..=members).map(|_| MemoryDisk::new(DISK_BYTES)).collect(), seed);
        world.control().timeout = Duration::from_secs(30);
        tactfs_mkfs::format((0..members).map(|disk| (world.device(disk), tactfs_mkfs::assumed())).collect(), copies)
            .unwrap();
        world
    }

    pub fn add_cache(self: &Arc<Self>, engine: &Engine, disk: usize) {
        let pool = block_on(engine.status()).uuid.parse().unwrap();
        Header::new(pool, DISK_BYTES, None, &calibration()).write(&*self.disks[disk]).unwrap();
        engine.add_cache(self.device(disk)).unwrap();
    }

    /// A pool of disks of these sizes, and a spare as large as the first.
    pub fn protected(sizes_mib: &[u64], protection: &tactfs_mkfs::Protection, seed: u64) -> Arc<Self> {
        let world =
            Self::of(sizes_mib.iter().chain(&sizes_mib[..1]).map(|mib| MemoryDisk::new(mib * MIB)).collect(), seed);
        let disks = (0..sizes_mib.len()).map(|disk| (world.device(disk), calibration())).collect();
        let design = tactfs_mkfs::Design { label: String::new(), copies: 2, metadata_disks: 0 };
        tactfs_mkfs::format_protected(disks, design, protection).unwrap();
        world
    }

    pub fn control(&self) -> MutexGuard<'_, Control> {
        self.control.lock()
    }

    pub fn power_cut(&self, seed: u64) -> Arc<Self> {
        Self::of(self.disks.iter().zip(seed..).map(|(disk, seed)| disk.power_cut(seed)).collect(), seed)
    }

    pub fn device(self: &Arc<Self>, disk: usize) -> NamedDevice {
        let device = Arc::new(Simulated(self.clone(), disk, self.control().unplugged(disk)));
        NamedDevice { path: disk.to_string().into(), device }
    }

    pub fn hiccup(&self, disk: usize, hiccup: Hiccup, length: Duration) {
        self.control().hiccups.insert(disk, (hiccup, Instant::now() + length));
    }

    /// Whoever has it open has lost it for good.
    pub fn unplug(&self, disk: usize) {
        self.unplug_with(&mut self.control(), disk);
    }

    fn unplug_with(&self, control: &mut Control, disk: usize) {
        *control.unplugged.entry(disk).or_default() += 1;
        self.disks[disk].reset(control.random.random());
    }

    /// Of all disks but those in `without` and those that are no members.
    pub fn assemble(self: &Arc<Self>, without: &[usize]) -> Result<Assembly, AssemblyError> {
        let devices = (0..self.disks.len()).rev().filter(|disk| !without.contains(disk)).map(|disk| self.device(disk));
        match assemble(devices.collect(), Absence::Tolerate) {
            Err(AssemblyError::Removed(path)) => {
                self.assemble(&[without, &[path.to_str().unwrap().parse().unwrap()]].concat())
            }
            assembled => assembled,
        }
    }

    pub fn open(self: &Arc<Self>, without: &[usize]) -> Engine {
        // A disk that hiccups now would be taken for missing.
        let hiccup_chance = std::mem::take(&mut self.control().hiccup_chance);
        let end = self.control().hiccups.values().map(|(_, end)| *end).max();
        end.inspect(|end| std::thread::sleep(end.saturating_duration_since(Instant::now())));
        let mut assembly = self.assemble(without).unwrap();
        let last = self.disks.len() - 1;
        let header = assembly.pool.cache.as_ref().and_then(|_| Header::read(&*self.disks[last]));
        assembly.cache = header.filter(|_| !self.control().leaves_cache_out).map(|header| (self.device(last), header));
        self.control().hiccup_chance = hiccup_chance;
        let engine = Engine::open(assembly, &Options { cache_bytes: 32 * MIB, ..Options::default() }).unwrap();
        if self.control().discards {
            engine.start_discarding();
        }
        engine
    }

    pub fn store(self: &Arc<Self>) -> tactfs_layout::error::Result<Store> {
        let assembly = self.assemble(&[]).map_err(io::Error::other)?;
        Store::open(Arc::new(Unscheduled::new(assembly.devices.clone())), &assembly, 8 * MIB)
    }

    pub fn examine(self: &Arc<Self>) -> Examination {
        examine(&self.store().unwrap())
    }

    pub fn assert_clean(self: &Arc<Self>) {
        assert_eq!(self.examine().problems, [""; 0]);
    }
}

impl Simulated {
    fn disk(&self) -> &MemoryDisk {
        &self.0.disks[self.1]
    }

    fn before_request(&self) -> io::Result<MutexGuard<'_, Control>> {
        // Under simulation, this is where other threads get ahead of a disk.
        std::thread::yield_now();
        drop((self.1 == 0).then(|| self.0.brake.read()));
        let mut control = self.0.control();
        let (spin_up, now) = (control.spin_up.filter(|&(disks, _)| self.1 < disks), Instant::now());
        let (count, ready) = control.requests.entry(self.1).or_insert((0, now));
        let asleep = spin_up.filter(|_| now > *ready + Duration::from_secs(30));
        (*count, *ready) = (*count + 1, asleep.map_or(now.max(*ready), |(_, takes)| now + takes));
        if let Some(left) = ready.checked_duration_since(now).filter(|left| !left.is_zero()) {
            MutexGuard::unlocked(&mut control, || std::thread::sleep(left));
        }
        control.draw_hiccup(self.1);
        let hiccup =
            control.hiccups.get(&self.1).map(|&(hiccup, end)| (hiccup, end.checked_duration_since(Instant::now())));
        match hiccup {
            Some((Hiccup::Stall, Some(left))) => {
                MutexGuard::unlocked(&mut control, || std::thread::sleep(left));
                if left > Duration::from_secs(20) {
                    self.disk().reset(control.random.random());
                }
            }
            Some((Hiccup::Errors, Some(_))) => return Err(self.reset(&mut control)),
            _ => {}
        }
        if control.unplugged(self.1) == self.2 { Ok(control) } else { Err(io::Error::other("unplugged")) }
    }

    fn reset(&self, control: &mut Control) -> io::Error {
        self.disk().reset(control.random.random());
        io::Error::other("reset")
    }

    /// All disks stand still while the guard lives.
    fn before_change(&self) -> io::Result<MutexGuard<'_, Control>> {
        let mut guard = self.before_request()?;
        let control = &mut *guard;
        if control.random.random_bool(control.cut_chance) {
            control.cuts.push((control.step, self.0.power_cut(control.random.random::<u32>().into())));
        }
        if let Some((_, left)) = control.dying.as_mut().filter(|(disk, _)| *disk == self.1) {
            *left = left.saturating_sub(1);
            self.disk().set_failed(*left == 0);
        }
        if is_due(&mut control.unplugging) {
            (0..self.0.disks.len()).for_each(|disk| self.0.unplug_with(control, disk));
            return Err(io::Error::other("unplugged"));
        }
        if is_due(&mut control.failing_change) { Err(self.reset(control)) } else { Ok(guard) }
    }
}

impl Device for Simulated {
    fn size_bytes(&self) -> u64 {
        self.disk().size_bytes()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut control, range) = (self.before_request()?, offset..offset + buffer.len() as u64);
        let is_bad = control.bad_sectors.iter().any(|(disk, at)| *disk == self.1 && range.contains(at));
        if is_bad {
            control.bad_reads += 1;
            let takes = control.bad_sector_takes;
            MutexGuard::unlocked(&mut control, || std::thread::sleep(takes));
        }
        if is_bad || (control.treacherous == Some(self.1) && control.random.random_bool(0.02)) {
            return Err(io::Error::other("unreadable"));
        }
        drop(control);
        self.disk().read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let (mut control, bytes) = (self.before_change()?, parts.iter().map(|part| part.len() as u64).sum::<u64>());
        // The head of a superblock has the checksum of everything below it.
        (self.1, offset, bytes, &parts[0][..16]).hash(&mut control.trace);
        control.bad_sectors.retain(|(disk, at)| *disk != self.1 || !(offset..offset + bytes).contains(at));
        let fault = if control.treacherous == Some(self.1) { control.random.random_range(0..30) } else { u32::MAX };
        let nearby =
            (offset + control.random.random_range(0..128) * BLOCK).saturating_sub(64 * BLOCK).min(DISK_BYTES - bytes);
        self.disk().write_at(if fault == 0 { nearby } else { offset }, parts)?;
        if fault == 1 {
            self.disk().flip_bit(nearby + control.random.random_range(0..bytes));
        }
        Ok(())
    }

    fn discard(&self, offset: u64, bytes: u64) -> io::Result<()> {
        std::thread::sleep(Duration::from_millis(300));
        let _still = self.before_change()?;
        self.disk().write_at(offset, &[IoSlice::new(&Buffer::copy_of(&vec![0xd5; bytes as usize]))])
    }

    fn is_present(&self) -> bool {
        self.0.control().unplugged(self.1) == self.2
    }

    fn timeout(&self) -> Option<Duration> {
        Some(self.0.control().timeout)
    }

    fn flush(&self) -> io::Result<()> {
        if self.before_change()?.lying { Ok(()) } else { self.disk().flush() }
    }
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut noise);
    noise
}

pub fn create(engine: &Engine, directory: Ino, name: &str, mode: u32) -> tactfs_fs::Result<Ino> {
    let ino = block_on(engine.create(directory, Some(name.as_bytes()), &NewInode { mode, ..NewInode::default() }))?.ino;
    engine.forget(ino, 1);
    Ok(ino)
}

pub fn write(engine: &Engine, ino: Ino, offset: u64, bytes: &[u8]) -> tactfs_fs::Result<()> {
    let handle = block_on(engine.open_file(ino, true, None))?.handle;
    let mut pieces = bytes.chunks(MIB as usize).zip((offset..).step_by(MIB as usize));
    let written =
        pieces.try_for_each(|(piece, at)| block_on(engine.write(handle, Write::new(at, piece), false)).map(drop));
    engine.release(handle);
    written
}

pub fn put(engine: &Engine, name: &str, bytes: &[u8]) -> Ino {
    let ino = create(engine, Ino::ROOT, name, 0o100_644).unwrap();
    write(engine, ino, 0, bytes).unwrap();
    ino
}

pub fn read(engine: &Engine, ino: Ino, offset: u64, len: u64) -> tactfs_fs::Result<Vec<u8>> {
    let handle = block_on(engine.open_file(ino, false, None))?.handle;
    let data = block_on(engine.read(handle, offset, len)).map(|data| data.to_vec());
    engine.release(handle);
    data
}

pub fn read_all(engine: &Engine, ino: Ino) -> tactfs_fs::Result<Vec<u8>> {
    let size = block_on(engine.attributes(ino))?.inode.size;
    let pieces = (0..size).step_by(4 * MIB as usize).map(|offset| read(engine, ino, offset, 4 * MIB));
    Ok(pieces.collect::<tactfs_fs::Result<Vec<_>>>()?.concat())
}
