//! Keeps two hosts from writing one pool, with nothing but two blocks on each disk.
//!
//! The *claim* says who may write, and only a newcomer writes it. The *beat* shows that the holder lives. The holder
//! renews its lease on a disk by writing the beat and then finding its own claim, and writes nothing else to that disk
//! unless it began a renewal within the last term.
//!
//! A newcomer first watches the beat, and leaves if that changes. It then writes the claim, and reads the beat again. If
//! that was released and still is, no renewal can have succeeded, and none will. Otherwise it waits out a term. So safety
//! needs only that clocks run at about the same rate, and that no write is held up on its way for more than the margin.

mod guard;
mod mark;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use uuid::Uuid;

use self::guard::{Guard, Role};
use self::mark::{BEAT, CLAIM, Found, Mark, process_namespace};
use crate::assembly::NamedDevice;
use crate::device::Device;
use crate::pool::Holder;

const BEAT_INTERVAL: Duration = Duration::from_secs(3);
const TERM: Duration = Duration::from_secs(10);
const MARGIN: Duration = Duration::from_secs(5);
/// A holder whose beat stands still for this long is taken over from.
const WATCH: Duration = Duration::from_secs(10);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum LeaseError {
    #[error("{path:?} is in use: its pool is held by {holder}; unmount it there first")]
    Held { path: PathBuf, holder: String },
    #[error("{path:?} cannot be marked as held by this host: {cause}; check the disk and its connection")]
    Io { path: PathBuf, cause: io::Error },
}

/// One command's or one mount's claim to a pool.
#[derive(Clone)]
pub struct Lease(Arc<Shared>);

struct Shared {
    own: Mark,
    role: Role,
    /// Whether local disks get a lease too.
    is_shared: bool,
    /// Those who had the disks before, as far as they had leases.
    predecessors: Vec<Holder>,
    loss: OnceLock<String>,
}

/// The beats of some disks, which have been seen to stand still.
pub struct Stillness(Vec<(PathBuf, Found)>);

fn on_each<T: Send>(devices: &[NamedDevice], work: impl Fn(&NamedDevice) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(devices.iter().map(|named| scope.spawn(|| work(named))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// Fails if somebody holds one of `devices`. It only reads, and takes 10 s if a holder has died. `own` is this process.
pub fn watch(devices: &[NamedDevice], own: &Holder) -> Result<Stillness, LeaseError> {
    let look = || on_each(devices, |named| Found::at(&*named.device, BEAT));
    let (first, began) = (look(), Instant::now());
    let is_doubtful = |found: &Found| matches!(found, Found::Mark(_)) && found.may_be_held(own);
    while first.iter().any(is_doubtful) && began.elapsed() < WATCH {
        thread::sleep(WATCH_INTERVAL);
        for ((named, before), now) in devices.iter().zip(&first).zip(look()) {
            now.refuse_if_beating(before, named)?;
        }
    }
    Ok(Stillness(devices.iter().map(|named| named.path.clone()).zip(first).collect()))
}

impl Stillness {
    fn of(&self, named: &NamedDevice) -> &Found {
        self.0.iter().find(|(path, _)| *path == named.path).map_or(&Found::Nothing, |(_, found)| found)
    }
}

/// Writes the claim. Returns whether somebody may have a lease that has yet to run out.
fn claim(named: &NamedDevice, own: &Mark, still: &Found) -> Result<bool, LeaseError> {
    let device = &*named.device;
    let before = Found::at(device, BEAT);
    before.refuse_if_beating(still, named)?;
    let written = own.write(device, CLAIM).and_then(|()| device.flush());
    written.map_err(|cause| LeaseError::Io { path: named.path.clone(), cause })?;
    Ok(before.may_be_held(&own.holder) || Found::at(device, BEAT) != before)
}

impl Lease {
    /// Takes `devices`, which must be members of one pool, and returns them guarded. They are left as they are if all
    /// are local, unless the pool `is_shared` or was left with a lease. Taking over from a dead holder takes 15 s.
    pub fn take(
        devices: Vec<NamedDevice>,
        stillness: &Stillness,
        holder: Holder,
        is_shared: bool,
        writes: bool,
    ) -> Result<(Self, Vec<NamedDevice>), LeaseError> {
        let is_left_held = |named: &NamedDevice| matches!(stillness.of(named), Found::Mark(beat) if !beat.is_released);
        let is_shared = is_shared || devices.iter().any(|named| named.device.shape().is_remote || is_left_held(named));
        let claims = on_each(if is_shared { &devices } else { &[] }, |named| Found::at(&*named.device, CLAIM));
        let former = Vec::from_iter(claims.iter().filter_map(Found::mark));
        let epoch = former.iter().map(|claim| claim.epoch).max().unwrap_or(0).saturating_add(1);
        let own =
            Mark { token: Uuid::new_v4(), epoch, count: 0, is_released: false, namespace: process_namespace(), holder };
        let (role, predecessors) = (
            if writes { Role::Writer } else { Role::Reader },
            former.iter().map(|claim| claim.holder.clone()).collect(),
        );
        let lease = Self(Arc::new(Shared { own, role, is_shared, predecessors, loss: OnceLock::new() }));
        if !is_shared {
            return Ok((lease, devices));
        }
        if writes {
            let must_wait = on_each(&devices, |named| claim(named, &lease.0.own, stillness.of(named)));
            if must_wait.into_iter().collect::<Result<Vec<bool>, _>>()?.contains(&true) {
                tracing::warn!(
                    "taking the pool over from a holder that has stopped; this takes {} s",
                    (TERM + MARGIN).as_secs()
                );
                thread::sleep(TERM + MARGIN);
            }
        }
        let guard = |named: &NamedDevice| {
            let guarded =
                Guard::start(named.clone(), lease.clone(), true).and_then(|guard| guard.hold().map(|()| guard));
            let failed = |cause| LeaseError::Io { path: named.path.clone(), cause };
            guarded.map(|guard| NamedDevice { path: named.path.clone(), device: Arc::new(guard) }).map_err(failed)
        };
        let guarded = on_each(&devices, guard).into_iter().collect::<Result<_, _>>()?;
        Ok((lease, guarded))
    }

    /// For a member that joins or comes back later. Its first request waits for the lease.
    pub fn guard(&self, named: NamedDevice) -> io::Result<NamedDevice> {
        if !self.0.is_shared && !named.device.shape().is_remote {
            return Ok(named);
        }
        let path = named.path.clone();
        Guard::start(named, self.clone(), false)
            .map(|guard| NamedDevice { path, device: Arc::new(guard) as Arc<dyn Device> })
    }

    pub fn is_shared(&self) -> bool {
        self.0.is_shared
    }

    pub fn holder(&self) -> &Holder {
        &self.0.own.holder
    }

    /// Whether superblocks that name `holder` were written on another host with no lease, so that nothing tells whether
    /// it is still there.
    pub fn is_blind_to(&self, holder: &Holder) -> bool {
        self.0.is_shared && holder.host != self.holder().host && !self.0.predecessors.contains(holder)
    }

    /// Why the disks may no longer be used, once that is so.
    pub fn loss(&self) -> Option<&str> {
        self.0.loss.get().map(String::as_str)
    }

    fn check(&self) -> io::Result<()> {
        self.loss().map_or(Ok(()), |loss| Err(io::Error::other(loss.to_owned())))
    }

    fn lose(&self, cause: String) -> io::Error {
        io::Error::other(self.0.loss.get_or_init(|| cause).clone())
    }
}
