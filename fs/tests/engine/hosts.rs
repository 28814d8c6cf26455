//! Several hosts that can reach one pool's disks over a network, and are paused or cut off.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::{Engine, Options};
use tactfs_layout::assembly::{Absence, NamedDevice, assemble};
use tactfs_layout::buffer::Buffer;
use tactfs_layout::device::{Device, Shape};
use tactfs_layout::lease::{Lease, LeaseError, watch};
use tactfs_layout::superblock::Holder;
use tactfs_layout::units::{Ino, MIB};

use crate::simulation::simulate;
use crate::world::{World, noise, put, read_all, write};

const DISKS: usize = 2;
const LEASE_BLOCKS: [u64; 2] = [768 << 10, 896 << 10];

#[derive(Default)]
struct Network {
    /// Until then no answer reaches the host, which is as if it stood still.
    paused_until: Option<Instant>,
    is_cut: bool,
    /// Reads beyond this offset time out.
    reach: Option<u64>,
    /// Makes requests and their answers late.
    jitter: Option<StdRng>,
    /// When each write landed that was not for the lease.
    writes: Vec<Instant>,
}

#[derive(Clone)]
struct Host {
    name: String,
    world: Arc<World>,
    network: Arc<Mutex<Network>>,
}

struct Export(Arc<dyn Device>, Arc<Mutex<Network>>);

impl Export {
    fn request(&self, perform: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let delay = |longest_s: f64| {
            let drawn_s =
                self.1.lock().jitter.as_mut().map_or(0.0, |random| random.random::<f64>().powi(12) * longest_s);
            sleep(Duration::from_secs_f64(drawn_s));
        };
        delay(2.0);
        let outcome = if self.1.lock().is_cut { Err(io::Error::from_raw_os_error(libc::ENOTCONN)) } else { perform() };
        let paused_until = self.1.lock().paused_until;
        paused_until.inspect(|end| sleep(end.saturating_duration_since(Instant::now())));
        delay(40.0);
        outcome
    }
}

impl Device for Export {
    fn size_bytes(&self) -> u64 {
        self.0.size_bytes()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let is_beyond = self.1.lock().reach.is_some_and(|reach| (reach..40 * MIB).contains(&offset));
        self.request(|| {
            if is_beyond { Err(io::Error::from_raw_os_error(libc::ETIMEDOUT)) } else { self.0.read_at(offset, buffer) }
        })
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.request(|| {
            self.1.lock().writes.extend((!LEASE_BLOCKS.contains(&offset)).then(Instant::now));
            self.0.write_at(offset, parts)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.request(|| self.0.flush())
    }

    fn timeout(&self) -> Option<Duration> {
        Some(Duration::from_secs(60))
    }

    fn shape(&self) -> Shape {
        Shape { is_remote: true, ..self.0.shape() }
    }
}

impl Host {
    fn new(name: &str, world: &Arc<World>) -> Self {
        Self { name: name.into(), world: world.clone(), network: Arc::default() }
    }

    fn take(&self, writes: bool) -> Result<(Lease, Vec<NamedDevice>), LeaseError> {
        let export = |disk| {
            let NamedDevice { path, device } = self.world.device(disk);
            NamedDevice { path, device: Arc::new(Export(device, self.network.clone())) }
        };
        let devices = Vec::from_iter((0..DISKS).map(export));
        let holder = Holder { host: self.name.clone(), boot: Default::default(), process: 7, since_s: 0 };
        let stillness = watch(&devices, &holder)?;
        Lease::take(devices, &stillness, holder, false, writes)
    }

    fn mount(&self, read_only: bool) -> Result<Engine, LeaseError> {
        let (lease, devices) = self.take(!read_only)?;
        let mut assembly = assemble(devices, Absence::Refuse).unwrap();
        assembly.lease = Some(lease);
        Ok(Engine::open(assembly, &Options { read_only, cache_bytes: 32 * MIB, ..Options::default() }).unwrap())
    }

    fn refusal(&self, read_only: bool) -> String {
        self.mount(read_only).err().expect("a refusal").to_string()
    }
}

fn hosts(seed: u64) -> [Host; 3] {
    let world = World::formatted(DISKS, 1, seed);
    ["one", "two", "three"].map(|name| Host::new(name, &world))
}

fn synced(engine: &Engine, name: &str, seed: u64) -> Ino {
    let ino = put(engine, name, &noise(seed, 9 * MIB as usize));
    block_on(engine.fsync(ino)).map(|()| ino).unwrap()
}

#[test]
fn a_second_mount_is_refused_by_name_and_the_next_follows_an_unmount_at_once() {
    simulate([0], |seed| {
        let [one, two, _] = hosts(seed);
        let engine = one.mount(false).unwrap();
        sleep(Duration::from_secs(100));
        assert!([false, true].iter().all(|&read_only| two.refusal(read_only).contains("the host \"one\"")));
        let ino = synced(&engine, "film", 1);
        engine.close().unwrap();
        assert!(two.network.lock().writes.is_empty());

        let began = Instant::now();
        assert!(read_all(&two.mount(false).unwrap(), ino).unwrap() == noise(1, 9 * MIB as usize));
        assert!(began.elapsed() < Duration::from_secs(1));
    });
}

#[test]
fn a_holder_that_was_paused_or_cut_off_writes_nothing_once_it_has_been_taken_over() {
    simulate(0..4, |seed| {
        let [one, two, _] = hosts(seed);
        let first = one.mount(false).unwrap();
        let (kept, unsynced) = (synced(&first, "kept", 1), put(&first, "unsynced", b"soon"));
        match seed % 2 {
            0 => one.network.lock().paused_until = Some(Instant::now() + Duration::from_secs(45)),
            _ => one.network.lock().is_cut = true,
        }
        write(&first, unsynced, 0, &noise(2, MIB as usize)).unwrap();
        sleep(Duration::from_secs(4));

        let taken = two.take(true).map(|_| Instant::now()).unwrap();
        let second = two.mount(false).unwrap();
        let new = synced(&second, "new", 3);
        one.network.lock().is_cut = false;
        sleep(Duration::from_secs(30));
        assert!(block_on(first.status()).halted.unwrap().contains("taken over by the host \"two\""));
        assert!(block_on(first.fsync(unsynced)).is_err() && first.close().is_err());
        assert!(one.network.lock().writes.iter().all(|&landed| landed < taken));

        assert!(
            [(kept, 1), (new, 3)]
                .iter()
                .all(|&(ino, seed)| read_all(&second, ino).unwrap() == noise(seed, 9 * MIB as usize))
        );
        second.close().unwrap();
        two.world.assert_clean();
    });
}

#[test]
fn a_holder_goes_on_after_a_pause_an_outage_and_a_part_out_of_reach_with_nothing_lost() {
    simulate([0], |seed| {
        let [one, ..] = hosts(seed);
        let (engine, length) = (one.mount(false).unwrap(), Duration::from_secs(50));
        one.network.lock().paused_until = Some(Instant::now() + length);
        let first = synced(&engine, "first", 1);
        let beside = |begin: fn(&mut Network), work: &(dyn Fn() + Sync)| {
            begin(&mut one.network.lock());
            scope(|scope| {
                let worker = scope.spawn(work);
                sleep(length);
                assert!(!worker.is_finished());
                *one.network.lock() = Network::default();
            });
        };
        beside(|network| network.is_cut = true, &|| _ = synced(&engine, "second", 2));
        beside(|network| network.reach = Some(MIB), &|| {
            assert!(read_all(&engine, first).unwrap() == noise(1, 9 * MIB as usize))
        });
        let status = block_on(engine.status());
        assert_eq!((status.damaged_count, status.halted), (0, None));
        engine.close().unwrap();
        one.world.assert_clean();
    });
}

#[test]
fn readers_share_a_pool_until_a_writer_comes() {
    simulate([0], |seed| {
        let [one, two, three] = hosts(seed);
        let engine = one.mount(false).unwrap();
        let ino = synced(&engine, "film", 1);
        engine.close().unwrap();
        let readers = [&two, &three].map(|host| host.mount(true).unwrap());
        sleep(Duration::from_secs(100));
        assert!(readers.iter().all(|reader| read_all(reader, ino).unwrap() == noise(1, 9 * MIB as usize)));

        let _writer = one.mount(false).unwrap();
        sleep(Duration::from_secs(4));
        assert!(
            readers
                .iter()
                .all(|reader| block_on(reader.status()).halted.unwrap().contains("written by the host \"one\""))
        );
    });
}

#[test]
fn hosts_that_race_over_a_slow_network_never_write_in_between_each_other() {
    let turns = simulate(crate::seeds(0..8), |seed| {
        let (hosts, log, end) = (hosts(seed), Mutex::new(Vec::new()), Instant::now() + Duration::from_secs(600));
        scope(|scope| {
            for (host, seed) in hosts.iter().zip(seed * 3..) {
                host.network.lock().jitter = Some(StdRng::seed_from_u64(seed));
                let (log, mut random) = (&log, StdRng::seed_from_u64(seed));
                scope.spawn(move || {
                    for turn in (0..).take_while(|_| Instant::now() < end) {
                        let devices = host.take(true).map(|(_, devices)| devices).unwrap_or_default();
                        let mut targets = devices.iter().cycle().take(random.random_range(0..30));
                        _ = targets
                            .try_for_each(|named| named.device.write_at(MIB, &[IoSlice::new(&Buffer::copy_of(&[1]))]));
                        log.lock().extend(host.network.lock().writes.drain(..).map(|landed| (landed, (seed, turn))));
                    }
                });
            }
        });
        let mut log = log.into_inner();
        log.sort_by_key(|(landed, _)| *landed);
        let mut turns = Vec::from_iter(log.into_iter().map(|(_, turn)| turn));
        turns.dedup();
        assert_eq!(turns.len(), std::collections::BTreeSet::from_iter(&turns).len(), "{turns:?}");
        turns.len()
    });
    let handovers: usize = turns.iter().map(|turns| turns.parse::<usize>().unwrap().saturating_sub(1)).sum();
    assert!(handovers >= turns.len(), "too few to prove anything: {turns:?}");
}
