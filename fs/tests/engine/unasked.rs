//! What the engine does although no program asks.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::sleep;
use std::time::Duration;

use pollster::block_on;
use tactfs_fs::report::DiskState;
use tactfs_fs::{Engine, OnExisting, Options};
use tactfs_layout::assembly::{Absence, NamedDevice, assemble};
use tactfs_layout::device::Device;
use tactfs_layout::units::Ino;

use crate::simulation::simulate;
use crate::world::{World, noise, put, read_all};

/// Counts its requests, and can be pulled.
struct Plugged {
    disk: Arc<dyn Device>,
    is_pulled: AtomicBool,
    requests: AtomicU64,
}

impl Plugged {
    fn counted(&self) -> &dyn Device {
        self.requests.fetch_add(1, Ordering::SeqCst);
        &*self.disk
    }
}

impl Device for Plugged {
    fn size_bytes(&self) -> u64 {
        self.disk.size_bytes()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.counted().read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.counted().write_at(offset, parts)
    }

    fn flush(&self) -> io::Result<()> {
        self.counted().flush()
    }

    fn is_present(&self) -> bool {
        !self.is_pulled.load(Ordering::SeqCst)
    }
}

#[test]
fn what_was_closed_or_renamed_survives_a_power_cut_a_second_later() {
    simulate(0..3, |seed| {
        let world = World::formatted(2, 1, seed);
        let (engine, bytes) = (world.open(&[]), noise(seed, 100_000 << (3 * seed)));
        let survivor = |name: &[u8]| {
            sleep(Duration::from_secs(1));
            let engine = world.power_cut(seed).open(&[]);
            let found = read_all(&engine, block_on(engine.lookup(Ino::ROOT, name)).unwrap().ino).unwrap();
            engine.close().map(|()| found).unwrap()
        };
        put(&engine, "part", &bytes);
        assert!(survivor(b"part") == bytes);
        block_on(engine.rename((Ino::ROOT, b"part"), (Ino::ROOT, b"film"), OnExisting::Fail, None)).unwrap();
        assert!(survivor(b"film") == bytes);
        engine.close().unwrap();
    });
}

#[test]
fn an_idle_pool_does_no_io_even_for_sync_and_df_and_still_notices_a_pulled_disk() {
    simulate([0], |_| {
        let world = World::formatted(2, 2, 0);
        let plug = |disk| Plugged { disk: world.device(disk).device, is_pulled: false.into(), requests: 0.into() };
        let disks = [0, 1].map(plug).map(Arc::new);
        let named =
            disks.iter().zip(["a", "b"]).map(|(disk, path)| NamedDevice { path: path.into(), device: disk.clone() });
        let engine = Engine::open(assemble(named.collect(), Absence::Refuse).unwrap(), &Options::default()).unwrap();
        put(&engine, "file", b"text");
        sleep(Duration::from_secs(30));

        let requests = || disks.each_ref().map(|disk| disk.requests.load(Ordering::SeqCst));
        let before = requests();
        block_on(engine.sync()).unwrap();
        engine.space();
        sleep(Duration::from_secs(30));
        assert_eq!(requests(), before);

        disks[1].is_pulled.store(true, Ordering::SeqCst);
        sleep(Duration::from_secs(2));
        let states = Vec::from_iter(block_on(engine.status()).disks.iter().map(|disk| disk.state));
        assert_eq!((states, requests()[1]), (vec![DiskState::Online, DiskState::Failed], before[1]));
        engine.close().unwrap();
    });
}
