//! Makes `sync` wait for the pool.
//!
//! The kernel tells a plain FUSE mount nothing of `sync`. But `sync` visits every superblock, attached or not, so the daemon
//! serves a second one that no directory shows, of a kind that `sync` does wait for:
//!
//! - From Linux 6.18, a `fuseblk` one, which is sent `SYNCFS`.
//! - Before that, one with a dirty inode, for which `sync` sends `SETATTR`; see [`marker`]. Later kernels do not wait for it.
//!
//! Both need root. A killed daemon leaves neither behind, and no `sync` waiting.

mod marker;
mod server;

use std::io;
use std::os::fd::OwnedFd;

use fuser::{Config, Session, SessionACL};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use self::marker::Marker;
use self::server::Server;
use super::kernel;
use super::loop_device::LoopDevice;

const NAME: &str = "tactfs-sync";

pub(super) struct SyncRelay {
    _marker: Option<Marker>,
    /// The last hold on a `fuseblk` superblock waits for its daemon. The kernel lets go of a mount only after it has
    /// closed all of a dying process's files, so this cannot wait for a daemon that is gone.
    _mount: OwnedFd,
}

impl SyncRelay {
    /// Until this is dropped, `sync` returns only once a later call of `make_durable` has.
    pub fn start(make_durable: impl Fn() + Send + Sync + 'static) -> io::Result<Self> {
        let make_durable = Box::new(make_durable);
        if kernel::syncs_fuseblk() {
            let device = LoopDevice::new(NAME)?;
            let mount = serve_hidden(Some(&device), Server { make_durable, toucher: None })?;
            return Ok(Self { _marker: None, _mount: mount });
        }
        let (toucher, touches) = marker::channel();
        let mount = serve_hidden(None, Server { make_durable, toucher: Some(toucher) })?;
        Ok(Self { _marker: Some(Marker::start(&mount, touches)?), _mount: mount })
    }
}

/// The server's threads end when the mount is dropped.
fn serve_hidden(device: Option<&LoopDevice>, server: Server) -> io::Result<OwnedFd> {
    let context = mount::fsopen(if device.is_some() { "fuseblk" } else { "fuse" }, FsOpenFlags::FSOPEN_CLOEXEC)?;
    let (connection, options) = kernel::open_connection()?;
    for (name, value) in options {
        mount::fsconfig_set_string(&context, name, value)?;
    }
    mount::fsconfig_set_string(&context, "source", device.map_or(NAME.as_ref(), |device| device.path.as_path()))?;
    // The requests come from whoever calls `sync`. Only this process has a way to the files.
    mount::fsconfig_set_flag(&context, "allow_other")?;
    mount::fsconfig_set_flag(&context, "lazytime")?;
    mount::fsconfig_create(&context)?;
    let hidden = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    drop(context);

    let mut config = Config::default();
    // One waits for the pool, or for the marker, whose own request needs the other.
    config.n_threads = Some(2);
    let session = Session::from_fd(server, connection, SessionACL::All, config)?;
    std::thread::Builder::new().name("sync-relay".into()).spawn(move || drop(session.run()))?;
    Ok(hidden)
}
