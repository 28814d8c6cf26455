//! A mount's life: attaching an engine to a directory, serving it, and closing it.

use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use super::mount_entry::MountEntry;
pub use super::mount_entry::SOURCE_PREFIX;
use super::{control, mount_table};
use crate::engine::Engine;
use crate::fuse::Adapter;

/// As much as one request can carry.
const KERNEL_READ_AHEAD_KIB: &str = "1024";
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub allow_other: bool,
    /// What the mount table shows as the source, instead of the pool's UUID.
    pub name: Option<String>,
    /// Makes the type in the mount table `fuse` instead of `fuse.tactfs`.
    pub no_subtype: bool,
    /// What the kernel is told, such as `ro` or `noexec`.
    pub flags: Vec<MountOption>,
}

pub struct Mount {
    engine: Engine,
    entry: MountEntry,
    listener: std::os::unix::net::UnixListener,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Returns once the directory can be used. If that fails, the engine is closed.
    pub fn new(engine: Engine, directory: &Path, options: &MountOptions) -> io::Result<Self> {
        Self::attach(engine.clone(), directory, options).inspect_err(|_| drop(engine.close()))
    }

    fn attach(engine: Engine, directory: &Path, options: &MountOptions) -> io::Result<Self> {
        let directory = directory.canonicalize()?;
        let mut config = Config::default();
        let name = options.name.clone().unwrap_or_else(|| format!("{SOURCE_PREFIX}{}", engine.uuid()));
        config.mount_options = vec![MountOption::FSName(name), MountOption::DefaultPermissions];
        // fuser passes `Subtype` on only to fusermount, and so loses it for root.
        config.mount_options.extend((!options.no_subtype).then(|| MountOption::CUSTOM("subtype=tactfs".into())));
        config.mount_options.extend(options.flags.iter().cloned());
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 8));
        config.clone_fd = true;
        let adapter = Adapter::new(engine.clone());
        let notifier = adapter.notifier();
        let session = Session::new(adapter, &directory, &config)?;
        notifier.get_or_init(|| session.notifier());
        let (end, ended) = oneshot::channel();
        std::thread::Builder::new().name("fuse".into()).spawn(move || drop(end.send(session.run())))?;

        let listening = mount_table::containing(&directory).and_then(|(entry, _)| {
            // Only root may; the default of 128 KiB works too.
            _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", entry.device), KERNEL_READ_AHEAD_KIB);
            Ok((control::listen(&entry)?, entry))
        });
        let (listener, entry) = listening.inspect_err(|_| drop(unmount(&directory, true)))?;
        Ok(Self { engine, entry, listener, ended })
    }

    /// Answers commands until the pool is unmounted or `stop` completes, and then closes it. Needs a tokio runtime.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) -> io::Result<()> {
        let listener = tokio::net::UnixListener::from_std(self.listener)?;
        let (ending, _) = watch::channel(None);
        let (mut clients, mut stop) = (JoinSet::new(), std::pin::pin!(stop));
        let served = loop {
            tokio::select! {
                // Once the mount has ended, its device number may be another's.
                biased;
                ended = &mut self.ended => break ended.unwrap_or(Ok(())),
                () = &mut stop => break detach_everywhere(&self.entry),
                Some(_) = clients.join_next() => {}
                accepted = listener.accept() => match accepted {
                    Ok((stream, _)) => drop(clients.spawn(control::answer(self.engine.clone(), stream, ending.subscribe()))),
                    // Out of descriptors, most likely.
                    Err(_) => tokio::time::sleep(FAREWELL).await,
                },
            }
        };
        drop(listener);
        let closed = self.engine.close().map_err(|error| error.to_string());
        ending.send_replace(Some(closed.clone()));
        _ = tokio::time::timeout(FAREWELL, clients.join_all()).await;
        closed.map_err(io::Error::other).and(served)
    }
}

/// The mount may have been moved, bound elsewhere or detached meanwhile, and its directory may now show another.
fn detach_everywhere(mount: &MountEntry) -> io::Result<()> {
    let mut outcome = Ok(());
    for place in mount_table::all()?.iter().rev().filter(|other| other.device == mount.device) {
        if mount_table::at(&place.directory)?.is_some_and(|top| top.device == mount.device) {
            outcome = outcome.and(unmount(&place.directory, true));
        }
    }
    outcome
}

/// Tells the kernel other flags for a mount. The engine does not learn of it.
pub fn remount(directory: &Path, options: &MountOptions) -> io::Result<()> {
    let mut flags = MountFlags::NODEV | MountFlags::NOSUID;
    for flag in &options.flags {
        match flag {
            MountOption::Dev => flags.remove(MountFlags::NODEV),
            MountOption::Suid => flags.remove(MountFlags::NOSUID),
            MountOption::RO => flags.insert(MountFlags::RDONLY),
            MountOption::NoExec => flags.insert(MountFlags::NOEXEC),
            MountOption::NoAtime => flags.insert(MountFlags::NOATIME),
            MountOption::Sync => flags.insert(MountFlags::SYNCHRONOUS),
            _ => {}
        }
    }
    Ok(rustix::mount::mount_remount(directory, flags, "")?)
}

/// With `detach`, the mount goes from the directory at once even if files are open.
pub fn unmount(directory: &Path, detach: bool) -> io::Result<()> {
    match rustix::mount::unmount(directory, if detach { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Err(Errno::PERM) => {
            let flags = if detach { "-uz" } else { "-u" };
            let run = |helper: &str| Command::new(helper).args([flags, "--"]).arg(directory).output();
            let output = run("fusermount3").or_else(|_| run("fusermount"))?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            if output.status.success() { Ok(()) } else { Err(io::Error::other(complaint.trim())) }
        }
        result => Ok(result?),
    }
}
