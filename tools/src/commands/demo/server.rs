//! The demo's daemon. It is a process of its own, because one that dies while it waits for its own mount hangs for good.
//!
//! Each line of input asks for a new mount and is answered by a line. At the end of input it unmounts and removes the
//! folder, so nothing is left even if the demo itself is killed.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use tactfs_fs::Engine;
use tactfs_fs::mount::Mount;
use tactfs_layout::assembly::assemble;

use super::folder;
use crate::{interrupt, log, mount_options};

/// Set to the pool's folder, it makes `tactfs demo` the daemon.
pub const FOLDER_VARIABLE: &str = "TACTFS_DEMO_FOLDER";
const MOUNT_OPTIONS: &str = "cache=512M";

pub fn run(folder: &Path) -> Result<()> {
    log::start(false, None);
    // A signal sent to every process must not end this one before the demo has stopped using it.
    interrupt::catch()?;
    let (options, mount_options, absence) = mount_options::parse(&[MOUNT_OPTIONS.into()])?;
    let (disks, directory) = (folder::open_disks(folder)?, folder::mount_point(folder));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (request, mut requests) = tokio::sync::mpsc::channel(1);
    std::thread::spawn(move || io::stdin().lines().try_for_each(|_| request.blocking_send(())));

    let mut is_wanted = requests.blocking_recv().is_some();
    while std::mem::take(&mut is_wanted) {
        let engine = Engine::open(assemble(disks.clone(), absence)?, &options).context("cannot open the pool")?;
        let mount = Mount::new(engine, &directory, &mount_options)
            .context("cannot mount (this needs FUSE: the fuse3 package, and access to /dev/fuse)")?;
        // If the demo has gone, the end of input follows.
        _ = writeln!(io::stdout(), "mounted");
        runtime.block_on(mount.serve(async { is_wanted = requests.recv().await.is_some() }))?;
    }
    Ok(folder::remove(folder)?)
}
