//! Making a cache device, and telling one from a pool's disks.

mod lookout;
mod search;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::cache::Header;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::device::{FileDevice, identity};
use tactfs_layout::superblock::MAX_CACHE_PATH_BYTES;
use uuid::Uuid;

pub use self::lookout::CacheLookout;
pub use self::search::find;
use crate::parse::{self, Parsed};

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
