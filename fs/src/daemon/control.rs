//! The socket through which commands talk to a daemon: one line of JSON each way. It is no public interface.
//!
//! Only root and the mount's owner are answered.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::device::{Access, FileDevice, Identity, identity};
use tactfs_layout::protection::Scheme;
use tactfs_layout::units::{BLOCK, Ino};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use uuid::Uuid;

use super::mount_entry::MountEntry;
use super::rendezvous;
use crate::engine::Engine;
use crate::error::Error;
use crate::fuse::PageCache;

const MAX_REQUEST_BYTES: u64 = 16 << 10;

#[derive(Debug, Deserialize, Serialize)]
pub enum Request {
    Status,
    Inspect {
        ino: u64,
    },
    Room {
        bits_per_s: Option<u64>,
    },
    Calibrations,
    Wait,
    Sync,
    Scrub,
    AddDisk {
        path: OsString,
        calibration: Calibration,
        replacing: Option<usize>,
    },
    AddMetadataDisk {
        path: OsString,
        calibration: Calibration,
    },
    RemoveDisk {
        number: usize,
    },
    ReleaseDisk {
        number: usize,
    },
    /// Answered twice: once all is durable, and again when the disks have been released.
    Unmount,
    /// Whether a disk would be taken in, before it is wiped for that.
    CheckNewDisk {
        size_bytes: u64,
        replacing: Option<usize>,
        for_metadata: bool,
    },
    /// Whether the disk that is or was this member may be wiped.
    CheckExpendable {
        member: [u8; 16],
    },
    KeepDisk {
        number: usize,
    },
    /// Adds a disk that fails together with the one that has the number `neighbour`.
    AddDiskBeside {
        path: OsString,
        calibration: Calibration,
        neighbour: usize,
        for_metadata: bool,
    },
    Protect {
        scheme: Scheme,
    },
    /// Whether a cache would be taken in, before it is wiped for that.
    CheckNewCache {
        path: OsString,
    },
    AddCache {
        path: OsString,
    },
    RemoveCache,
    Trim,
}

/// How the pool was closed, once it has been.
pub(crate) type Ending = Option<Result<(), String>>;

async fn send(stream: &mut tokio::net::UnixStream, answer: Result<impl Serialize, impl ToString>) -> io::Result<()> {
    let mut line = serde_json::to_vec(&answer.map_err(|error| error.to_string()))?;
    line.push(b'\n');
    stream.write_all(&line).await
}

/// Opens a disk, and has `add` make it a member.
fn join<T>(path: OsString, add: impl FnOnce(NamedDevice) -> Result<T, Error>) -> Result<T, Error> {
    let device =
        FileDevice::open(path.as_ref(), Access::ReadWrite).map_err(|error| Error::Declined(error.to_string()))?;
    let identity = identity(path.as_ref());
    let added = add(NamedDevice { path: path.into(), device: Arc::new(device) })?;
    identity.into_iter().for_each(Identity::announce_change);
    Ok(added)
}

/// Awaits `finish` once the engine has what was stored in mappings. It fails if some of that is missing.
async fn with_mappings<T>(pages: Arc<PageCache>, finish: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let collected = spawn_blocking(move || pages.collect().and_then(|()| pages.report_losses())).await;
    let finished = finish.await?;
    collected.map_err(|error| Error::Io(error.to_string()))?.map(|()| finished)
}

pub(crate) async fn answer(
    engine: Engine,
    pages: Arc<PageCache>,
    mut stream: tokio::net::UnixStream,
    mut ending: watch::Receiver<Ending>,
) -> io::Result<()> {
    if ![0, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid()) {
        return send(&mut stream, Err::<(), _>("only root and the user who mounted the pool may ask")).await;
    }
    let mut line = Vec::new();
    tokio::io::BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line).await?;
    match serde_json::from_slice(&line) {
        Err(_) => send(&mut stream, Err::<(), _>("the daemon does not know this request; mount the pool again")).await,
        Ok(Request::Status) => send(&mut stream, Ok::<_, String>(engine.report().await)).await,
        Ok(Request::Inspect { ino }) => send(&mut stream, engine.layout(Ino(ino)).await).await,
        Ok(Request::Room { bits_per_s }) => {
            send(&mut stream, spawn_blocking(move || engine.room(bits_per_s)).await).await
        }
        Ok(Request::Calibrations) => send(&mut stream, Ok::<_, String>(engine.calibrations())).await,
        Ok(Request::Wait) => send(&mut stream, with_mappings(pages, engine.wait_until_settled()).await).await,
        Ok(Request::Sync) => send(&mut stream, with_mappings(pages, engine.sync()).await).await,
        Ok(Request::Scrub) => send(&mut stream, engine.start_scrub()).await,
        Ok(Request::AddDisk { path, calibration, replacing }) => {
            let add = move || join(path, |disk| engine.add_disk(disk, calibration, replacing));
            send(&mut stream, spawn_blocking(add).await?).await
        }
        Ok(Request::AddMetadataDisk { path, calibration }) => {
            let add = move || join(path, |disk| engine.add_metadata_disk(disk, calibration));
            send(&mut stream, spawn_blocking(add).await?).await
        }
        Ok(Request::AddDiskBeside { path, calibration, neighbour, for_metadata }) => {
            let add = move || join(path, |disk| engine.add_disk_beside(disk, calibration, neighbour, for_metadata));
            send(&mut stream, spawn_blocking(add).await?).await
        }
        Ok(Request::RemoveDisk { number }) => {
            send(&mut stream, spawn_blocking(move || engine.remove_disk(number)).await?).await
        }
        Ok(Request::ReleaseDisk { number }) => {
            send(&mut stream, spawn_blocking(move || engine.release_disk(number)).await?).await
        }
        Ok(Request::CheckNewDisk { size_bytes, replacing, for_metadata }) => {
            let check = move || engine.check_new_disk(size_bytes / BLOCK, replacing, for_metadata);
            send(&mut stream, spawn_blocking(check).await?).await
        }
        Ok(Request::CheckExpendable { member }) => {
            send(&mut stream, spawn_blocking(move || engine.check_expendable(Uuid::from_bytes(member))).await?).await
        }
        Ok(Request::KeepDisk { number }) => {
            send(&mut stream, spawn_blocking(move || engine.keep_disk(number)).await?).await
        }
        Ok(Request::Protect { scheme }) => {
            send(&mut stream, spawn_blocking(move || engine.protect(scheme)).await?).await
        }
        Ok(Request::CheckNewCache { path }) => send(&mut stream, engine.check_new_cache(path.as_ref())).await,
        Ok(Request::AddCache { path }) => {
            send(&mut stream, spawn_blocking(move || join(path, |cache| engine.add_cache(cache))).await?).await
        }
        Ok(Request::RemoveCache) => send(&mut stream, spawn_blocking(move || engine.remove_cache()).await?).await,
        Ok(Request::Trim) => send(&mut stream, spawn_blocking(move || engine.trim()).await?).await,
        Ok(Request::Unmount) => {
            send(&mut stream, with_mappings(pages, engine.sync()).await).await?;
            let ending = ending.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
            send(&mut stream, ending.unwrap_or(Ok(()))).await
        }
    }
}

pub struct Client(BufReader<UnixStream>);

impl Client {
    /// `None` if the mount has no daemon, or none within reach.
    pub fn connect(mount: &MountEntry) -> io::Result<Option<Self>> {
        Ok(rendezvous::connect(mount)?.map(|stream| Self(BufReader::new(stream))))
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> io::Result<T> {
        // A daemon that refuses the caller says so and hangs up without reading, and its reason is the better error.
        _ = self.0.get_mut().write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());
        self.receive()
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        if self.0.read_until(b'\n', &mut line)? == 0 {
            return Err(io::Error::other("the daemon ended before it answered"));
        }
        serde_json::from_slice::<Result<T, String>>(&line)?.map_err(io::Error::other)
    }
}
