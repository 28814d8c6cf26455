//! The cache device's coming and going.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pollster::block_on;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::cache::Header;
use tactfs_layout::superblock::{CacheMark, Format, MAX_CACHE_PATH_BYTES};

use super::shared::Engine;
use crate::error::{Error, Result};
use crate::flash::Backlog;

/// These wait for the disks, so they are not for an executor's threads.
#[doc(hidden)]
impl Engine {
    /// Whether a cache at `path` would be taken, before it is wiped for that.
    pub fn check_new_cache(&self, path: &Path) -> Result<()> {
        let state = self.lock();
        state.ledger.check_writable()?;
        let refusal = match state.members.pool() {
            pool if pool.format == Format::One => "format 1 has no cache; unmount, and run `tactfs upgrade`".into(),
            _ if self.0.flash.is_attached() => {
                "the pool has a cache already; run `tactfs disk remove DIR cache` first".into()
            }
            _ if path.as_os_str().as_bytes().len() > MAX_CACHE_PATH_BYTES => {
                format!("a cache's path has at most {MAX_CACHE_PATH_BYTES} bytes; give a shorter link to {path:?}")
            }
            _ => return Ok(()),
        };
        Err(Error::Declined(refusal))
    }

    /// Takes a device that has just been given its header, in the place of any cache that is absent.
    pub fn add_cache(&self, named: NamedDevice) -> Result<()> {
        self.check_new_cache(&named.path)?;
        let header = Header::read(&*named.device).filter(|header| header.pool == self.uuid());
        let header = header
            .ok_or_else(|| Error::Declined(format!("{:?} has not kept its header; check the device", named.path)))?;
        self.mark_cache(Some(CacheMark { uuid: header.uuid, path: named.path.clone() }))?;
        self.offer_cache(named, header)
    }

    pub fn remove_cache(&self) -> Result<()> {
        if self.lock().members.pool().cache.is_none() {
            return Err(Error::Declined("the pool has no cache; `tactfs status` lists its disks".into()));
        }
        self.mark_cache(None)?;
        let _no_offer = self.0.membership.lock();
        self.0.flash.dismiss();
        Ok(())
    }

    fn mark_cache(&self, mark: Option<CacheMark>) -> Result<()> {
        self.change_members(|superblocks| {
            superblocks.pool.cache = mark;
            Ok(())
        })
    }

    /// The pool's cache, if it has one that is not in use.
    pub fn absent_cache(&self) -> Option<CacheMark> {
        self.lock().members.pool().cache.clone().filter(|_| !self.0.flash.is_attached())
    }

    /// Of the cache that is in use.
    pub fn cache_path(&self) -> Option<PathBuf> {
        self.0.flash.figures().map(|(path, _)| path)
    }

    pub fn offer_cache(&self, named: NamedDevice, header: Header) -> Result<()> {
        let no_change = self.0.membership.lock();
        if self.absent_cache().is_some_and(|mark| mark.uuid == header.uuid) && !self.lock().ledger.is_closed() {
            let path = named.path.clone();
            let attached = self.0.flash.attach(named, header, self.0.ancestry, false);
            attached.map_err(|error| Error::Io(format!("the cache ({path:?}) cannot be written: {error}")))?;
            drop(no_change);
            // The walk sees only what is committed, and the cache has not been told of the changes before it came.
            _ = block_on(self.commit());
            self.0.flash.with_backlog(Backlog::walk_again);
        }
        Ok(())
    }
}

impl Engine {
    pub(super) fn run_cache_keeper(&self) {
        while self.tick() {
            self.0.flash.tend(self.0.ancestry);
        }
    }
}
