//! The demo's pool: a temporary folder with the images and the mount point, all gone once it is dropped.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tactfs_layout::units::MIB;
use tempfile::TempDir;

use super::folder::{DISKS, images, mount_point, open_disks};
use super::server;
use crate::{interrupt, workload};

/// For metadata, the reserve, and space that waits for a commit to be freed.
const SPARE_BYTES_PER_DISK: u64 = 256 * MIB;
const SERVER_EXIT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Pool {
    folder: TempDir,
    server: Option<Child>,
}

impl Pool {
    pub fn create() -> Result<Self> {
        let parent = std::env::temp_dir();
        // Private, because the images will hold the user's files.
        let private = fs::Permissions::from_mode(0o700);
        let folder = (parent.canonicalize())
            .and_then(|parent| tempfile::Builder::new().prefix("tactfs-demo-").permissions(private).tempdir_in(parent))
            .with_context(|| format!("cannot make a folder in {parent:?}; set TMPDIR to another place"))?;
        fs::create_dir(mount_point(folder.path()))?;
        Ok(Self { folder, server: None })
    }

    pub fn mount_point(&self) -> PathBuf {
        mount_point(self.folder.path())
    }

    /// Makes disks with room for `content_bytes`.
    pub fn format(&self, content_bytes: u64) -> Result<()> {
        let folder = self.folder.path();
        let disk_bytes = ((content_bytes + content_bytes / 8) / DISKS + SPARE_BYTES_PER_DISK).next_multiple_of(MIB);
        workload::check_free_space(folder.parent().unwrap_or(folder), DISKS * disk_bytes)
            .map_err(|error| anyhow!("{error:#}; set TMPDIR to a place with more room"))?;
        for image in images(folder) {
            let created = File::create_new(&image).and_then(|file| file.set_len(disk_bytes));
            created.with_context(|| format!("cannot create {image:?}"))?;
        }
        let disks = open_disks(folder)?;
        interrupt::run_or_abandon(|| -> Result<()> {
            tactfs_mkfs::format(tactfs_mkfs::vet(disks, false)?, 1).map(drop).context("formatting failed")
        })?
    }

    /// Mounts the pool, or mounts it again, with nothing in any cache.
    pub fn mount_afresh(&mut self) -> Result<()> {
        let server = match &mut self.server {
            Some(server) => server,
            none => none.insert(
                Command::new(std::env::current_exe()?)
                    .arg("demo")
                    .env(server::FOLDER_VARIABLE, self.folder.path())
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped())
                    // Out of reach of Ctrl-C, so that it outlives the requests made of it.
                    .process_group(0)
                    .spawn()
                    .context("cannot start the daemon")?,
            ),
        };
        let (requests, answers) =
            server.stdin.as_mut().zip(server.stdout.as_mut()).context("the daemon has no pipes")?;
        let mut answer = String::new();
        // A daemon that has ended gives no answer, which says more than a broken pipe.
        _ = writeln!(requests);
        BufReader::new(answers).read_line(&mut answer)?;
        ensure!(!answer.is_empty(), "the demo's daemon has ended");
        interrupt::check()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let Some(mut server) = self.server.take() else { return };
        drop(server.stdin.take());
        let give_up = Instant::now() + SERVER_EXIT_TIMEOUT;
        while matches!(server.try_wait(), Ok(None)) && Instant::now() < give_up {
            std::thread::sleep(interrupt::POLL_INTERVAL);
        }
        _ = server.kill();
        if !server.wait().is_ok_and(|status| status.success()) {
            _ = tactfs_fs::mount::unmount(&self.mount_point(), true);
        }
    }
}
