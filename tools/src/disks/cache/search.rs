//! Finds a pool's cache. Nothing is opened for writing unless it has that cache's header.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::cache::Header;
use tactfs_layout::device::{Access, FileDevice, identity};
use tactfs_layout::superblock::CacheMark;
use uuid::Uuid;

use crate::disks::search::block_devices;

/// A pool is mounted without a cache that takes longer to answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// On a thread of its own, which is left behind if the device hangs.
fn within_patience<T: Send + 'static>(work: impl FnOnce() -> Option<T> + Send + 'static) -> Option<T> {
    let (done, result) = mpsc::channel();
    std::thread::Builder::new().name("cache".into()).spawn(move || drop(done.send(work()))).ok()?;
    result.recv_timeout(PATIENCE).ok()?
}

fn header_at(path: &Path) -> Option<Header> {
    Header::read(&FileDevice::glance(path).ok()?)
}

/// Those that could be looked at without waking one.
pub(super) fn solid_state_devices() -> Vec<PathBuf> {
    let is_solid = |path: &PathBuf| {
        let flag = |name| identity(path).ok()?.attribute(name);
        flag("queue/rotational").or_else(|| flag("../queue/rotational")).is_some_and(|flag| flag == b"0")
    };
    block_devices().into_iter().filter(is_solid).collect()
}

pub(super) fn open_among(paths: Vec<PathBuf>, uuid: Uuid) -> Option<(NamedDevice, Header)> {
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
