//! Puts a FUSE session on a directory.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::path::Path;

use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use rustix::mount::UnmountFlags;

use super::kernel;
use super::loop_device::LoopDevice;
use super::mount_options::{MountOptions, NOSYMFOLLOW, SYNCFS};

const SUBTYPE: &str = "subtype=tactfs";

/// `source` is what the mount table shows.
pub(super) fn attach<F: Filesystem>(
    filesystem: F,
    directory: &Path,
    source: &str,
    options: &MountOptions,
) -> io::Result<Session<F>> {
    let mut config = Config::default();
    config.mount_options = vec![MountOption::FSName(source.into()), MountOption::DefaultPermissions];
    // fuser passes `Subtype` on only to fusermount, and so loses it for root.
    config.mount_options.extend((!options.no_subtype).then(|| MountOption::CUSTOM(SUBTYPE.into())));
    config.mount_options.extend(options.flags.iter().cloned());
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 8));
    config.clone_fd = true;
    // fuser cannot mount `fuseblk`, set `nosymfollow` or pass on a comma, which SELinux's labels have.
    if options.wants_syncfs() || (options.custom().next().is_some() && rustix::process::geteuid().is_root()) {
        attach_directly(filesystem, directory, source, options, config)
    } else {
        Session::new(filesystem, directory, &config)
    }
}

fn attach_directly<F: Filesystem>(
    filesystem: F,
    directory: &Path,
    source: &str,
    options: &MountOptions,
    config: Config,
) -> io::Result<Session<F>> {
    let device = options.wants_syncfs().then(|| device_for_syncfs(source)).transpose()?;
    let (connection, identity) = kernel::open_connection()?;
    let mut data: Vec<_> = identity.iter().map(|(name, value)| format!("{name}={value}")).collect();
    data.push("default_permissions".into());
    data.extend(options.allow_other.then(|| "allow_other".into()));
    data.extend((!options.no_subtype).then(|| SUBTYPE.into()));
    data.extend(options.custom().filter(|option| ![SYNCFS, NOSYMFOLLOW].contains(option)).map(String::from));
    let (kind, source) = device.as_ref().map_or(("fuse", source.as_ref()), |device| ("fuseblk", device.path.as_path()));
    rustix::mount::mount(source, directory, kind, options.kernel_flags(), &*CString::new(data.join(","))?)?;
    // fuser would refuse the `SYNCFS` of anyone but the owner. The kernel keeps others from the files by itself.
    let callers = if device.is_some() { SessionACL::All } else { config.acl };
    Session::from_fd(filesystem, connection, callers, config)
        .inspect_err(|_| _ = rustix::mount::unmount(directory, UnmountFlags::DETACH))
}

fn device_for_syncfs(source: &str) -> io::Result<LoopDevice> {
    let refused = |reason| io::Error::new(io::ErrorKind::Unsupported, format!("the option {SYNCFS} needs {reason}"));
    if !kernel::syncs_fuseblk() {
        return Err(refused("Linux 6.18 or later; leave it out".into()));
    }
    // The end of a namespace unmounts, and `fuseblk` then waits for its daemon. If that is the namespace's last process,
    // this descriptor puts the end off until the connection has been closed.
    std::mem::forget(File::open("/proc/self/ns/mnt")?);
    LoopDevice::new(source).map_err(|error| refused(format!("root and a loop device: {error}")))
}
