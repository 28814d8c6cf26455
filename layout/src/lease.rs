//! Keeps two hosts from writing one pool, with nothing but two blocks on each disk.
//!
//! The *claim* says who may write, and only a newcomer writes it. The *beat* shows that the holder lives. The holder
//! renews its lease on a disk by writing the beat and then finding its own claim, and writes nothing else to that disk
//! unless it began a renewal within the last term.
//!
//! A newcomer first watches the beat, and leaves if that changes. It then writes the claim, and reads the beat again. If
//! that was released and still is, no renewal can have succeeded, and none will. Otherwise it waits out a term. So safety
//! needs only that clocks run at about the same rate, and that no write is held up on its way for more than the margin.

mod claim;
mod error;
mod guard;
mod mark;
mod tenure;

use std::io;
use std::sync::Arc;
use std::thread;

use uuid::Uuid;

pub use self::claim::{Stillness, watch};
use self::claim::{claim, on_each};
pub use self::error::LeaseError;
use self::guard::Guard;
use self::mark::{CLAIM, Found, Mark, process_namespace};
use self::tenure::{MARGIN, Role, TERM, Tenure};
use crate::device::Device;
use crate::named_device::NamedDevice;
use crate::pool::Holder;

/// One command's or one mount's claim to a pool.
#[derive(Clone)]
pub struct Lease {
    tenure: Arc<Tenure>,
    /// Whether local disks get a lease too.
    is_shared: bool,
    /// Those who had the disks before, as far as they had leases.
    predecessors: Vec<Holder>,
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
        let lease = Self { tenure: Arc::new(Tenure::new(own, role)), is_shared, predecessors };
        if !is_shared {
            return Ok((lease, devices));
        }
        if writes {
            let must_wait = on_each(&devices, |named| claim(named, &lease.tenure.own, stillness.of(named)));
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
                Guard::start(named.clone(), lease.tenure.clone(), true).and_then(|guard| guard.hold().map(|()| guard));
            let failed = |cause| LeaseError::Io { path: named.path.clone(), cause };
            guarded.map(|guard| NamedDevice { path: named.path.clone(), device: Arc::new(guard) }).map_err(failed)
        };
        let guarded = on_each(&devices, guard).into_iter().collect::<Result<_, _>>()?;
        Ok((lease, guarded))
    }

    /// For a member that joins or comes back later. Its first request waits for the lease.
    pub fn guard(&self, named: NamedDevice) -> io::Result<NamedDevice> {
        if !self.is_shared && !named.device.shape().is_remote {
            return Ok(named);
        }
        let path = named.path.clone();
        Guard::start(named, self.tenure.clone(), false)
            .map(|guard| NamedDevice { path, device: Arc::new(guard) as Arc<dyn Device> })
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub fn holder(&self) -> &Holder {
        &self.tenure.own.holder
    }

    /// Whether superblocks that name `holder` were written on another host with no lease, so that nothing tells whether
    /// it is still there.
    pub fn is_blind_to(&self, holder: &Holder) -> bool {
        self.is_shared && holder.host != self.holder().host && !self.predecessors.contains(holder)
    }

    /// Why the disks may no longer be used, once that is so.
    pub fn loss(&self) -> Option<&str> {
        self.tenure.loss()
    }
}
