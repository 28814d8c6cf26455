//! The workers of all disks, and the metadata store's way through them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam::channel;
use crossbeam::sync::WaitGroup;
use parking_lot::RwLock;
use tactfs_layout::assembly::{Assembly, Label};
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::units::{Address, DiskId, Run};
use tactfs_layout::volume::Volume;
use tactfs_qos::policy::Policy;
use tactfs_qos::request::Class;

use super::disk::{Disk, Patience};
use crate::clock::Clock;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const WATCHES_PER_ROLL_CALL: u64 = 10;

thread_local! {
    /// The class of this thread's metadata I/O. The database between it and the disks cannot pass one on.
    pub(crate) static METADATA_CLASS: Cell<Class> = const { Cell::new(Class::Interactive) };
}

pub(crate) struct Disks {
    members: RwLock<BTreeMap<DiskId, Arc<Disk>>>,
    /// Stands for any number that is not a member's.
    unknown: Arc<Disk>,
}

impl Disks {
    pub fn start(assembly: &mut Assembly, clock: Clock, policy: Policy) -> io::Result<Arc<Self>> {
        let unknown = Disk::start(None, 1, &Label::default().calibration, clock, policy)?;
        let disks = Arc::new(Self { members: RwLock::default(), unknown });
        // A disk may hang while the pool is being opened or closed, when none of the engine's threads run.
        let watched = Arc::downgrade(&disks);
        thread::Builder::new().name("watchdog".into()).spawn(move || {
            for round in 0u64.. {
                let Some(all) = watched.upgrade().map(|disks| disks.all()) else { return };
                all.iter().for_each(|disk| disk.watch());
                all.into_iter().filter(|_| round % WATCHES_PER_ROLL_CALL == 0).for_each(|disk| disk.check_presence());
                thread::sleep(WATCH_INTERVAL);
            }
        })?;
        for (id, member) in assembly.pool.disks() {
            let (named, label) = (assembly.devices[id.index()].take(), &assembly.labels[id.index()]);
            disks.insert(id, Disk::start(named, member.blocks, &label.calibration, clock, policy)?);
        }
        Ok(disks)
    }

    pub fn insert(&self, id: DiskId, disk: Arc<Disk>) {
        self.members.write().insert(id, disk);
    }

    pub fn get(&self, id: DiskId) -> Arc<Disk> {
        self.members.read().get(&id).unwrap_or(&self.unknown).clone()
    }

    fn all(&self) -> Vec<Arc<Disk>> {
        self.members.read().values().cloned().collect()
    }

    pub fn stop(&self) {
        self.all().iter().for_each(|disk| disk.stop());
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Volume for Disks {
    fn read(&self, run: Run) -> io::Result<Buffer> {
        let (done, results) = channel::bounded(1);
        let (disk, class) = (self.get(run.start.disk), METADATA_CLASS.get());
        // Each page of the database names the next, and the file's data is still to come.
        let patience = if class == Class::Interactive { Patience::Chained } else { Patience::Usual };
        disk.read(run, class, patience, move |result| drop(done.send(result)));
        results.recv().map_err(io::Error::other)?
    }

    fn write(&self, writes: Vec<(Address, Vec<Slice>)>) {
        let all = WaitGroup::new();
        for (at, data) in writes {
            let one = all.clone();
            self.get(at.disk).write(at, data, METADATA_CLASS.get(), false, move |_| drop(one));
        }
        all.wait();
    }

    fn flush(&self, disks: &[DiskId]) {
        let all = WaitGroup::new();
        for &disk in disks {
            let one = all.clone();
            self.get(disk).flush(move |_| drop(one));
        }
        all.wait();
    }

    fn is_online(&self, disk: DiskId) -> bool {
        self.get(disk).is_online()
    }
}
