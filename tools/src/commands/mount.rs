//! `tactfs mount`.

use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use sd_notify::NotifyState;
use tactfs_fs::Engine;
use tactfs_fs::mount::Mount;
use tactfs_layout::device::Access;
use tokio::signal::unix::{SignalKind, signal};

use crate::disks;
use crate::disks::cache::CacheLookout;
use crate::disks::pool_name::PoolName;
use crate::disks::search::Lookout;
use crate::umount_hook::UmountHook;
use crate::{daemon, log, mount_options, namespace, systemd};

/// Set for the daemon that a mount without `--foreground` starts.
const DETACHED: &str = "TACTFS_DETACHED";
/// Killing the daemon frees little, and fails every program that uses the pool.
const OOM_SCORE_ADJUSTMENT: &str = "-900";

/// Mount a pool. Returns once it can be used.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs mount -o allow_other,cache=2G /dev/sdb /dev/sdc /srv/media\n  \
                        tactfs mount tactfs:media /srv/media")]
pub struct Arguments {
    /// allow_other, ro, degraded, cache=SIZE (of memory; default 1G), ssd_cache=no, nodiscard, shared, takeover, wait=TIME (for late disks), log=LEVEL (off, error, warn,
    /// info, debug or trace; the default is RUST_LOG, or info), fsname=NAME, nosubtype, syncfs, and mount(8)'s usual ones; for
    /// experiments, policy=, lookahead=, read_size= and buffer_discount=
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub(super) options: Vec<String>,
    /// Stay in the foreground and log to standard error
    #[arg(long)]
    pub(super) foreground: bool,
    #[arg(short = 'N', hide = true)]
    pub(super) namespace: Option<PathBuf>,
    /// Every disk of the pool, in any order; or tactfs:LABEL, tactfs:UUID or tactfs:PATH of one disk, to have them found
    #[arg(required = true, value_name = "DISK")]
    pub(super) disks: Vec<PathBuf>,
    #[arg(value_name = "DIR")]
    pub(super) directory: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let detached = std::env::var_os(DETACHED).is_some();
    if !arguments.foreground && !detached {
        return if start_daemon(arguments)? { Ok(()) } else { std::process::exit(1) };
    }
    tactfs_fs::heap::share_one_heap();
    let (options, mut mount_options, absence) = mount_options::parse(&arguments.options)?;
    let directory = &arguments.directory;
    namespace::enter(arguments.namespace.as_deref())?;
    check_directory(directory)?;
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
    systemd::leave_session();
    avoid_the_oom_killer();
    tactfs_fs::priority::ask_for_the_processor();
    let is_on = |name| mount_options::switch(&arguments.options, name);
    let mut assembly =
        disks::open_shared_pool(&arguments.disks, access, absence, patience, is_on("shared")? == Some(true))
            .map_err(|error| disks::explain_short_list(error, &arguments.disks))?;
    if access == Access::ReadWrite && is_on("takeover")? != Some(true) {
        disks::holder::refuse_unknown(&assembly)?;
    }
    assembly.pool.holder = assembly.lease.as_ref().map(|lease| lease.holder().clone());
    let uses_cache = is_on("ssd_cache")?.unwrap_or(true);
    if let Some(mark) = assembly.pool.cache.as_ref().filter(|_| uses_cache) {
        assembly.cache = disks::cache::find(mark, &disks::cache::take_from(&mut arguments.disks.clone()));
        if assembly.cache.is_none() {
            tracing::warn!("going on without the cache ({:?}), which is missing or in use; nothing is lost", mark.path);
        }
    }
    let tables = (access == Access::ReadWrite).then(|| disks::Tables::due_in(&assembly));
    let (uuid, count) = (assembly.pool.uuid, assembly.pool.disks().count());
    let present = assembly.devices.iter().flatten().count();
    let lookout = Lookout::new(&assembly, if name.is_some() { &[] } else { &arguments.disks }, access);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _context = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    let engine = Engine::open(assembly, &options)
        .with_context(|| format!("cannot open the pool on {:?}; `tactfs fsck` can tell more", arguments.disks))?;
    if mount_options::discards(&arguments.options) {
        engine.start_discarding();
    }
    tables.into_iter().for_each(disks::Tables::restore);
    let mount = Mount::new(engine.clone(), directory, &mount_options).map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::AlreadyExists | io::ErrorKind::Unsupported => "",
            _ => " (this needs FUSE: the fuse3 package, and access to /dev/fuse)",
        };
        anyhow::Error::new(error).context(format!("cannot mount on {directory:?}{hint}"))
    })?;
    if let Err(error) = lookout.start(engine.clone()) {
        tracing::warn!("disks that come back under other names will not be found: {error}");
    }
    if uses_cache && let Err(error) = CacheLookout::start(engine.clone()) {
        tracing::warn!("a cache that comes back will not be found: {error}");
    }
    let _hook = UmountHook::add(&mount.source(), mount.directory().into());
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
        let_others_stop(engine).await;
    };
    let served = runtime.block_on(mount.serve(stop));
    served.inspect_err(|error| tracing::error!("{error}")).context("the pool was not closed cleanly")?;
    tracing::info!("pool {uuid} is unmounted, with everything written");
    Ok(())
}

fn check_directory(directory: &Path) -> Result<()> {
    match directory.metadata() {
        Ok(metadata) => {
            ensure!(metadata.is_dir(), "{directory:?} is not a directory; the last argument is where to mount")
        }
        // Mounting replaces it, if it is this pool's.
        Err(error) if error.kind() == io::ErrorKind::NotConnected => ensure!(
            daemon::mount_on(directory).is_ok(),
            "{directory:?} is in a mount whose daemon has ended; unmount that first"
        ),
        Err(error) => bail!("cannot mount on {directory:?}: {error}; the last argument must be a directory"),
    }
    Ok(())
}

/// Only root may, and a value that was chosen for the daemon stays.
fn avoid_the_oom_killer() {
    let path = "/proc/self/oom_score_adj";
    if std::fs::read(path).is_ok_and(|value| value == b"0\n") {
        _ = std::fs::write(path, OOM_SCORE_ADJUSTMENT);
    }
}

/// The pool stays in use meanwhile. It is kept durable, since the wait may end with SIGKILL.
async fn let_others_stop(engine: Engine) {
    let ((waiting, finished), runtime) = (tokio::sync::oneshot::channel::<()>(), tokio::runtime::Handle::current());
    // Not a task of the runtime, which would wait for it even after the pool has been unmounted.
    _ = std::thread::Builder::new().name("shutdown".into()).spawn(move || {
        systemd::let_others_stop(|| _ = runtime.block_on(engine.sync()));
        drop(waiting);
    });
    _ = finished.await;
}

/// Runs the command as the daemon, which writes a line once it has mounted. If this gives false, it has shown its error.
pub(super) fn start_daemon(Arguments { options, namespace, disks, directory, .. }: &Arguments) -> Result<bool> {
    let mut daemon = Command::new(std::env::current_exe()?)
        .args(["mount", "-o", &options.join(",")])
        .args(namespace.iter().flat_map(|path| ["-N".as_ref(), path.as_path()]))
        .arg("--")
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
    tactfs_fs::priority::raise_session();
    std::env::set_current_dir("/")?;
    rustix::stdio::dup2_stderr(&null)?;
    writeln!(io::stdout(), "mounted")?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}
