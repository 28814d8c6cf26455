//! How a command finds the socket of a mount's daemon.
//!
//! Every daemon listens in the abstract namespace, which needs no permission but belongs to one network namespace. Root's
//! also listen in a folder, for commands in another. Anyone can take an abstract name, so names have a random part, and
//! only a socket of the mount's owner is believed.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use super::mount_entry::MountEntry;

const FOLDER: &str = "run/tactfs";

fn abstract_prefix(mount: &MountEntry) -> String {
    format!("tactfs/{}/", mount.device)
}

fn file_prefix(mount: &MountEntry) -> String {
    format!("{}-", mount.device)
}

/// Removes the socket's file when it is dropped.
pub(super) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

pub(super) fn listen(mount: &MountEntry) -> io::Result<UnixListener> {
    let name = format!("{}{}", abstract_prefix(mount), uuid::Uuid::new_v4());
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

pub(super) fn listen_in_folder(mount: &MountEntry) -> io::Result<(UnixListener, SocketFile)> {
    let folder = Path::new("/").join(FOLDER);
    DirBuilder::new().recursive(true).mode(0o755).create(&folder)?;
    // Killed daemons have left these: no other mount has this device number now.
    files_under(Path::new("/"), mount).for_each(|stale| _ = fs::remove_file(stale));
    let path = folder.join(format!("{}{}", file_prefix(mount), uuid::Uuid::new_v4().simple()));
    Ok((UnixListener::bind(&path)?, SocketFile(path)))
}

fn files_under(root: &Path, mount: &MountEntry) -> impl Iterator<Item = PathBuf> + use<> {
    let prefix = file_prefix(mount);
    let entries = fs::read_dir(root.join(FOLDER)).into_iter().flatten().flatten();
    entries
        .filter(move |entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()))
        .map(|entry| entry.path())
}

/// The roots of the owner's `tactfs` processes, which in a container have a `/run` of their own.
fn roots_of_daemons(mount: &MountEntry) -> impl Iterator<Item = PathBuf> {
    let processes = std::iter::once("/proc").flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    processes
        .filter(|process| process.metadata().is_ok_and(|metadata| Some(metadata.uid()) == mount.owner))
        .filter(|process| fs::read(process.join("comm")).is_ok_and(|name| name.starts_with(b"tactfs")))
        .map(|process| process.join("root"))
}

pub(super) fn connect(mount: &MountEntry) -> io::Result<Option<UnixStream>> {
    let sockets = String::from_utf8_lossy(&fs::read("/proc/net/unix")?).into_owned();
    let names = sockets.lines().filter_map(|line| line.rsplit_once(" @")).map(|(_, name)| name);
    let near = names.filter(|name| name.starts_with(&abstract_prefix(mount))).map(SocketAddr::from_abstract_name);
    let roots = std::iter::once("/".into()).chain(roots_of_daemons(mount));
    let far = roots.flat_map(|root: PathBuf| files_under(&root, mount)).map(SocketAddr::from_pathname);
    for stream in near.chain(far).flatten().flat_map(|address| UnixStream::connect_addr(&address)) {
        if Some(rustix::net::sockopt::socket_peercred(&stream)?.uid.as_raw()) == mount.owner {
            return Ok(Some(stream));
        }
    }
    Ok(None)
}
