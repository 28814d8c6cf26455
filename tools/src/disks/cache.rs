//! Making a cache device, and finding a pool's.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tactfs_fs::Engine;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::cache::Header;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::device::{Access, FileDevice, identity};
use tactfs_layout::superblock::{CacheMark, MAX_CACHE_PATH_BYTES};
use uuid::Uuid;

use super::search::block_devices;
use crate::parse::{self, Parsed};

/// A pool is mounted without a cache that takes longer to answer.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// One that keeps failing is tried ever more seldom, since each return has the metadata written to it anew.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const LEAST_DAILY_BYTES: u64 = 64 << 20;

pub fn parse_daily_writes(text: &str) -> Parsed<u64> {
    let bytes = parse::binary_bytes(text)?;
    if bytes < LEAST_DAILY_BYTES { Err(parse::larger_size(text, LEAST_DAILY_BYTES)) } else { Ok(bytes) }
}

/// A name that stays when devices are found in another order, if there is one.
pub fn lasting_name(path: &Path) -> Result<PathBuf> {
    let own = identity(path).ok().filter(|own| own.is_block_device());
    let links = Path::new("/dev/disk/by-id").read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let link = links.filter(|link| own.is_some() && identity(link).ok() == own).min();
    let name = link.map_or_else(|| std::path::absolute(path), Ok)?;
    ensure!(
        name.as_os_str().len() <= MAX_CACHE_PATH_BYTES,
        "a cache's path has at most {MAX_CACHE_PATH_BYTES} bytes; give a shorter link to {path:?}"
    );
    Ok(name)
}

/// It would turn whenever anything is read, and be slower than the pool.
pub fn check_speed(path: &Path, calibration: &Calibration, force: bool) -> Result<()> {
    ensure!(
        force || !calibration.is_rotational() || *calibration == tactfs_mkfs::assumed(),
        "{path:?} is a spinning disk, and would make a slow cache that never sleeps; name an SSD, or give --force"
    );
    Ok(())
}

/// Destroys what the device holds.
pub fn format(
    (named, calibration): &(NamedDevice, Calibration),
    pool: Uuid,
    daily_bytes: Option<u64>,
) -> Result<Header> {
    // Virtual and USB SSDs often say that they rotate, and one that is blank cannot be told from a shingled disk.
    let calibration = if *calibration == tactfs_mkfs::assumed() { &Calibration::flat(2e-4, 4e8) } else { calibration };
    let header = Header::new(pool, named.device.size_bytes(), daily_bytes, calibration);
    let written = tactfs_mkfs::wipe(&*named.device).and_then(|()| header.write(&*named.device));
    written.with_context(|| format!("cannot write {:?}", named.path)).map(|()| header)
}

/// On a thread of its own, which is left behind if the device hangs.
fn within_patience<T: Send + 'static>(work: impl FnOnce() -> Option<T> + Send + 'static) -> Option<T> {
    let (done, result) = mpsc::channel();
    std::thread::Builder::new().name("cache".into()).spawn(move || drop(done.send(work()))).ok()?;
    result.recv_timeout(PATIENCE).ok()?
}

fn header_at(path: &Path) -> Option<Header> {
    Header::read(&FileDevice::glance(path).ok()?)
}

/// Takes caches out of a list of a pool's disks, and returns them.
pub fn take_from(paths: &mut Vec<PathBuf>) -> Vec<PathBuf> {
    // They are opened in turn, since rbd-fuse can fail an open beside another; but read at once, to spin up together.
    let devices = Vec::from_iter(paths.iter().map(|path| FileDevice::glance(path).ok()));
    let is_cache = |device: &Option<FileDevice>| device.as_ref().is_some_and(|device| Header::read(device).is_some());
    let headers = std::thread::scope(|scope| {
        let threads = Vec::from_iter(devices.iter().map(|device| scope.spawn(move || is_cache(device))));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap_or(false)))
    });
    let mut is_cache = headers.into_iter();
    paths.extract_if(.., |_| is_cache.next() == Some(true)).collect()
}

/// Those that could be looked at without waking one.
fn solid_state_devices() -> Vec<PathBuf> {
    let is_solid = |path: &PathBuf| {
        let flag = |name| identity(path).ok()?.attribute(name);
        flag("queue/rotational").or_else(|| flag("../queue/rotational")).is_some_and(|flag| flag == b"0")
    };
    block_devices().into_iter().filter(is_solid).collect()
}

fn open_among(paths: Vec<PathBuf>, uuid: Uuid) -> Option<(NamedDevice, Header)> {
    within_patience(move || {
        paths.into_iter().find_map(|path| {
            header_at(&path).filter(|header| header.uuid == uuid)?;
            let opened = FileDevice::open(&path, Access::ReadWrite);
            let device = opened.inspect_err(|error| tracing::debug!("the cache: {error}")).ok()?;
            let header = Header::read(&device).filter(|header| header.uuid == uuid)?;
            Some((NamedDevice { path: std::path::absolute(path).ok()?, device: Arc::new(device) }, header))
        })
    })
}

/// Looks among `named`, then where it was added, and then at all SSDs.
pub fn find(mark: &CacheMark, named: &[PathBuf]) -> Option<(NamedDevice, Header)> {
    let found = open_among([named, std::slice::from_ref(&mark.path)].concat(), mark.uuid);
    found.or_else(|| open_among(solid_state_devices(), mark.uuid))
}

/// Takes the cache back when it returns, or turns up late. It stays quiet while nothing new appears.
pub struct CacheLookout {
    named: Vec<PathBuf>,
    /// What has been looked at in vain, by all that changes when another device or file takes a name.
    seen: Vec<(PathBuf, String)>,
    next_try: Instant,
    pause: Duration,
}

impl CacheLookout {
    /// Its thread ends with the engine.
    pub fn start(engine: Engine, named: Vec<PathBuf>) -> std::io::Result<()> {
        let mut lookout = Self { named, seen: Vec::new(), next_try: Instant::now(), pause: POLL_INTERVAL };
        let watch = move || {
            while engine.absentees().is_some() {
                engine.absent_cache().inspect(|mark| lookout.look(&engine, mark));
                std::thread::sleep(POLL_INTERVAL);
            }
        };
        std::thread::Builder::new().name("lookout".into()).spawn(watch).map(drop)
    }

    fn look(&mut self, engine: &Engine, mark: &CacheMark) {
        if Instant::now() < self.next_try {
            return;
        }
        let appearance = |path: PathBuf| {
            let own = identity(&path).ok()?;
            Some((path, format!("{own:?} {:?}", ["diskseq", "size"].map(|name| own.attribute(name)))))
        };
        let others = Vec::from_iter(solid_state_devices().into_iter().filter_map(appearance));
        let new = others.iter().filter(|found| !self.seen.contains(found)).map(|(path, _)| path.clone());
        let paths = self.named.iter().chain([&mark.path]).filter(|path| path.exists()).cloned().chain(new).collect();
        self.seen = others;
        if Vec::is_empty(&paths) {
            return;
        }
        if self.next_try.elapsed() > LONGEST_PAUSE {
            self.pause = POLL_INTERVAL;
        }
        let found = open_among(paths, mark.uuid);
        self.pause = if found.is_some() { 2 * self.pause } else { self.pause + POLL_INTERVAL / 4 }.min(LONGEST_PAUSE);
        self.next_try = Instant::now() + self.pause;
        if let Some((named, header)) = found {
            let path = named.path.clone();
            self.named = vec![path.clone()];
            match engine.offer_cache(named, header) {
                Ok(()) => tracing::info!("the cache ({path:?}) is in use again"),
                Err(error) => tracing::warn!("{error}"),
            }
        }
    }
}
