//! `tactfs mount`.

pub mod helper;

use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use sd_notify::NotifyState;
use tactfs_fs::Engine;
use tactfs_fs::mount::Mount;
use tactfs_layout::device::Access;
use tokio::signal::unix::{SignalKind, signal};

use crate::disks;
use crate::disks::pool_name::PoolName;
use crate::{log, mount_options};

/// Set for the daemon that a mount without `--foreground` starts.
const DETACHED: &str = "TACTFS_DETACHED";

/// Mount a pool. Returns once it can be used.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs mount -o allow_other,cache=2G /dev/sdb /dev/sdc /srv/media\n  \
                        tactfs mount tactfs:media /srv/media")]
pub struct Arguments {
    /// allow_other, ro, degraded, cache=SIZE (default 1G), wait=SECONDS (for late disks), log=LEVEL (off, error, warn,
    /// info, debug or trace; the default is RUST_LOG, or info), fsname=NAME, nosubtype, and mount(8)'s usual ones; for
    /// experiments, policy=, lookahead=, read_size= and buffer_discount=
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Stay in the foreground and log to standard error
    #[arg(long)]
    foreground: bool,
    /// Every disk of the pool, in any order; or tactfs:LABEL, tactfs:UUID or tactfs:PATH of one disk, to have them found
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let detached = std::env::var_os(DETACHED).is_some();
    if !arguments.foreground && !detached {
        return if start_daemon(arguments)? { Ok(()) } else { std::process::exit(1) };
    }
    let (options, mut mount_options, absence) = mount_options::parse(&arguments.options)?;
    let directory = &arguments.directory;
    match directory.metadata() {
        Ok(metadata) => {
            ensure!(metadata.is_dir(), "{directory:?} is not a directory; the last argument is where to mount")
        }
        Err(error) if error.kind() == io::ErrorKind::NotConnected => {
            bail!("{directory:?} is a mount whose daemon has ended; run `tactfs umount` on it first")
        }
        Err(error) => bail!("cannot mount on {directory:?}: {error}; the last argument must be a directory"),
    }
    let name = PoolName::of(&arguments.disks);
    if let Some(name @ PoolName::Tag(_)) = &name {
        // As fstab has it, so that mount(8) sees that it is mounted.
        mount_options.name.get_or_insert_with(|| name.to_word().to_string_lossy().into());
    }
    let usual_patience = if name.is_some() { disks::DEFAULT_PATIENCE } else { Duration::ZERO };
    let patience = mount_options::patience(&arguments.options)?.unwrap_or(usual_patience);
    let access = if options.read_only { Access::ReadOnly } else { Access::ReadWrite };
    log::start(detached, mount_options::log_level(&arguments.options)?);
    if options.fetching.read_size.needs_angle() {
        tracing::warn!(
            "read_size={} acts as max, since a drive does not tell its platter's angle",
            options.fetching.read_size.name()
        );
    }
    tracing::debug!("opening {:?} with the options {:?}", arguments.disks, arguments.options.join(","));
    let assembly = disks::open_pool(&arguments.disks, access, absence, patience)?;
    let (uuid, count) = (assembly.pool.uuid, assembly.pool.disks().count());
    let present = assembly.devices.iter().flatten().count();

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _context = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    let engine = Engine::open(assembly, &options)
        .with_context(|| format!("cannot open the pool on {:?}; `tactfs fsck` can tell more", arguments.disks))?;
    let mount = Mount::new(engine, directory, &mount_options).with_context(|| {
        format!("cannot mount on {directory:?} (this needs FUSE: the fuse3 package, and access to /dev/fuse)")
    })?;
    if detached && let Err(error) = detach() {
        tracing::warn!("cannot detach from the terminal: {error}");
    }
    if present < count {
        tracing::warn!("pool {uuid} has only {present} of its {count} disks; see `tactfs status`");
    }
    tracing::info!("pool {uuid} is mounted on {directory:?}");
    if !detached {
        // For a service of Type=notify. With no such service it does nothing.
        _ = sd_notify::notify(&[NotifyState::Ready]);
    }
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hang_up.recv() => {}
        }
    };
    let served = runtime.block_on(mount.serve(stop));
    served.inspect_err(|error| tracing::error!("{error}")).context("the pool was not closed cleanly")?;
    tracing::info!("pool {uuid} is unmounted, with everything written");
    Ok(())
}

/// Runs the command as the daemon, which writes a line once it has mounted. If this gives false, it has shown its error.
fn start_daemon(Arguments { options, disks, directory, .. }: &Arguments) -> Result<bool> {
    let mut daemon = Command::new(std::env::current_exe()?)
        .args(["mount", "-o", &options.join(","), "--"])
        .args(disks)
        .arg(directory)
        .env(DETACHED, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the daemon")?;
    if daemon.stdout.take().and_then(|pipe| BufReader::new(pipe).lines().next()).is_some() {
        return Ok(true);
    }
    ensure!(daemon.wait()?.code().is_some(), "the daemon was killed before it had mounted; see the system log");
    Ok(false)
}

/// Lets go of everything that would keep a terminal, a pipe or another filesystem busy.
fn detach() -> io::Result<()> {
    let null = std::fs::File::options().write(true).open("/dev/null")?;
    rustix::process::setsid()?;
    std::env::set_current_dir("/")?;
    rustix::stdio::dup2_stderr(&null)?;
    writeln!(io::stdout(), "mounted")?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}
