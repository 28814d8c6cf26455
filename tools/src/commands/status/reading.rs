//! What `top` and `metrics` ask again and again.

use std::path::Path;

use anyhow::{Result, ensure};
use tactfs_fs::control::Request;
use tactfs_fs::report::{CacheStatus, Reach, Report, Room, Stalls, Status};

use crate::daemon;

#[derive(Debug)]
pub struct Reading {
    pub status: Status,
    pub reach: Reach,
    pub stalls: Stalls,
    pub cache: Option<CacheStatus>,
    /// `None` if the daemon is too old to say.
    pub room: Option<Room>,
}

impl Reading {
    pub fn take(mount_point: &Path) -> Result<Self> {
        // Once the pool has gone, its mount point may be a directory of another.
        ensure!(daemon::mount_of(mount_point)?.1, "no pool is mounted on {mount_point:?}");
        let Report { status, reach, stalls, cache, .. } = daemon::ask(mount_point, &Request::Status)?;
        Ok(Self {
            status,
            reach,
            stalls,
            cache,
            room: daemon::ask(mount_point, &Request::Room { bits_per_s: None }).ok(),
        })
    }
}
