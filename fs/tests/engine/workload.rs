//! Random operations, done on the engine and on the model, with a record of what has been promised to survive a crash.

use std::collections::BTreeMap;
use std::sync::Arc;

use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::{Allocation, Changes, Engine, Error, Expect, OnExisting, Seek};
use tactfs_layout::units::{BLOCK, Ino, MIB};

use crate::model::{Model, Place};
use crate::world::{World, create, noise, read, write};

const MAX_BYTES: usize = 14 * MIB as usize;

/// The state after one operation. The numbers are indices into the history.
#[derive(Clone, Default)]
pub struct Moment {
    pub model: Model,
    /// The earliest state that the names may be in after a crash.
    pub names_floor: usize,
    /// The same for each file's contents.
    pub content_floors: BTreeMap<Ino, usize>,
    /// When each file last replaced another. If that has survived, so must its contents as of then.
    pub replaced_at: BTreeMap<Ino, usize>,
    named_at: BTreeMap<Ino, usize>,
}

pub struct Workload {
    pub world: Arc<World>,
    pub engine: Engine,
    pub history: Vec<Moment>,
    random: StdRng,
    now: Moment,
}

impl Workload {
    pub fn new(world: &Arc<World>, seed: u64) -> Self {
        let (history, random) = (vec![Moment::default()], StdRng::seed_from_u64(seed));
        Self { world: world.clone(), engine: world.open(&[]), history, random, now: Moment::default() }
    }

    pub fn model(&self) -> &Model {
        &self.now.model
    }

    /// Records whatever `action` does as one step of the history.
    pub fn record(&mut self, action: impl FnOnce(&mut Self)) {
        self.world.control().step = self.history.len();
        action(self);
        self.history.push(self.now.clone());
        self.world.control().step = self.history.len();
    }

    pub fn step(&mut self) {
        self.record(|this| {
            match (this.now.model.files.keys().copied().choose(&mut this.random), this.random.random_range(0..100)) {
                (Some(ino), 0..55) => this.change_file(ino),
                (Some(ino), 55..65) => this.check_file(ino),
                (Some(ino), 65..73) => {
                    block_on(this.engine.fsync(ino)).unwrap();
                    this.now.content_floors.insert(ino, this.history.len());
                    this.now.names_floor = this.now.names_floor.max(this.now.named_at[&ino]);
                }
                (_, 73..75) => this.settle(),
                _ => this.change_names(),
            }
        });
    }

    pub fn settle(&mut self) {
        block_on(self.engine.wait_until_settled()).unwrap();
        self.all_is_durable();
    }

    pub fn remount(&mut self) {
        self.engine.close().unwrap();
        self.all_is_durable();
        self.engine = self.world.open(&[]);
    }

    fn all_is_durable(&mut self) {
        self.now.names_floor = self.history.len();
        self.now.content_floors = self.now.model.files.keys().map(|&ino| (ino, self.history.len())).collect();
    }

    fn place(&mut self) -> Place {
        (*self.now.model.directories().choose(&mut self.random).unwrap(), self.random.random_range('a'..'g').into())
    }

    /// Lengths and offsets that often fall on or next to a block boundary.
    fn length(&mut self, limit: usize) -> usize {
        let length = self.random.random_range(0..=limit);
        let aligned = length / BLOCK as usize * BLOCK as usize;
        *[length, aligned, aligned + 1, aligned.saturating_sub(1)].choose(&mut self.random).unwrap()
    }

    fn change_names(&mut self) {
        let (place, other, index) = (self.place(), self.place(), self.history.len());
        let (engine, model, name) = (&self.engine, &mut self.now.model, place.1.as_bytes());
        let vacant = if model.entries.contains_key(&place) { Err(Error::Exists) } else { Ok(()) };
        match (self.random.random_range(0..12), model.files.keys().copied().choose(&mut self.random)) {
            (0, Some(ino)) => {
                assert_eq!(block_on(engine.link(ino, place.0, name)).map(|_| engine.forget(ino, 1)), vacant);
                model.entries.entry(place).or_insert(ino);
            }
            (1..3, _) => assert_eq!(block_on(engine.unlink(place.0, name)), model.remove(&place, false)),
            (3, _) => assert_eq!(block_on(engine.remove_directory(place.0, name)), model.remove(&place, true)),
            (kind @ 4..8, _) => {
                let on_existing = if kind == 4 { OnExisting::Exchange } else { OnExisting::Replace };
                let (moved, replaced) = (model.entries.get(&place).copied(), model.entries.get(&other).copied());
                let renamed =
                    block_on(engine.rename((place.0, name), (other.0, other.1.as_bytes()), on_existing, None));
                assert_eq!(renamed, model.rename(&place, &other, kind == 4));
                if let Some(moved) = moved.filter(|_| renamed.is_ok() && moved != replaced) {
                    self.now.named_at.insert(moved, index);
                    self.now.replaced_at.extend(replaced.map(|_| (moved, index)));
                }
            }
            (kind, _) => {
                let is_file = kind != 8 || model.directories().len() > 3;
                let made = create(engine, place.0, &place.1, if is_file { 0o100_644 } else { 0o040_755 });
                assert_eq!(made.clone().map(drop), vacant);
                if let Ok(ino) = made {
                    model.entries.insert(place, ino);
                    model.files.extend(is_file.then(|| (ino, Arc::default())));
                    self.now.named_at.insert(ino, index);
                    self.now.content_floors.insert(ino, index);
                }
            }
        }
    }

    fn change_file(&mut self, ino: Ino) {
        let (size, total) =
            (self.now.model.files[&ino].len(), self.now.model.files.values().map(|file| file.len()).sum::<usize>());
        let limits = [100, 100, 9000, 9000, 9000, 70_000, 70_000, 400_000, 400_000, 6 * MIB as usize];
        let limit = *limits.choose(&mut self.random).unwrap();
        let len = self.length(if total > MAX_BYTES / 2 { limit.min(70_000) } else { limit }) + 1;
        let offset = if self.random.random_bool(0.3) { size } else { self.length(size + 10_000) };
        let (engine, bytes, end) = (&self.engine, self.now.model.bytes_mut(ino), offset + len);
        match self.random.random_range(0..12) {
            0 | 1 => {
                block_on(engine.change(ino, &Changes { size: Some(offset as u64), ..Changes::default() })).unwrap();
                bytes.resize(offset, 0);
            }
            2 | 3 => {
                let punch: bool = self.random.random();
                let reserve = !punch || self.random.random();
                let extend = reserve && self.random.random();
                let len = len.min(MIB as usize);
                block_on(engine.allocate(ino, offset as u64, len as u64, Allocation { punch, reserve, extend }))
                    .unwrap();
                bytes.resize(if extend { size.max(offset + len) } else { size }, 0);
                bytes[offset.min(size)..if punch { (offset + len).min(size) } else { offset.min(size) }].fill(0);
            }
            4 => {
                let settings = [("bitrate", "2M"), ("bitrate", "9M"), ("stripe", "none"), ("stripe", "2")];
                let (name, value) = settings.choose(&mut self.random).unwrap();
                let name = format!("user.tactfs.{name}");
                block_on(engine.set_attribute(ino, name.as_bytes(), Some(value.as_bytes()), Expect::Either)).unwrap();
            }
            _ => {
                let data = noise(self.random.random(), len);
                write(engine, ino, offset as u64, &data).unwrap();
                bytes.resize(size.max(end), 0);
                bytes[offset..end].copy_from_slice(&data);
            }
        }
    }

    fn check_file(&mut self, ino: Ino) {
        let bytes = self.now.model.files[&ino].clone();
        let (offset, len) = (self.length(bytes.len() + 100), self.length(300_000));
        let expected = &bytes[offset.min(bytes.len())..(offset + len).min(bytes.len())];
        assert!(read(&self.engine, ino, offset as u64, len as u64).unwrap() == expected, "inode {ino:?} at {offset}");
        if offset < bytes.len() {
            let data = block_on(self.engine.seek(ino, offset as u64, Seek::Data)).map_or(bytes.len(), |at| at as usize);
            assert!(bytes[offset..data].iter().all(|&byte| byte == 0), "a hole has data");
        }
    }
}
