//! The background job that gives a changed file its time map, and then the layout that goes with it.
//!
//! A file is marked as unsettled in the same commit that changes it, and the mark is removed in the commit that ends the
//! job, so the work survives a crash or a remount. A change during the job abandons it until the file is quiet again.

use std::collections::{BTreeMap, BTreeSet};

use tactfs_layout::item::{Item, Key, TIMES_PER_ITEM};
use tactfs_layout::units::{Ino, MIB, block_floor};
use tactfs_media::{Progress, Scanner, TimeMap};
use tactfs_qos::request::{Class, Flow};

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::read::Data;
use crate::recut::Purpose;
use crate::state::{Condition, Event, State, Step, Stop, until};
use crate::timing::{Scan, constant_rate_map};

pub(crate) const BACKGROUND: Class = Class::Background(Flow(1));
const QUIET_S: f64 = 2.0;
/// A file that is still open for writing is more likely to change again.
const QUIET_WHILE_OPEN_S: f64 = 30.0;
const FIRST_SCAN_BYTES: u64 = 64 << 10;
const SCAN_BYTES: u64 = 4 * MIB;

#[derive(Default)]
pub(crate) struct Unsettled {
    /// With the time of the last change.
    files: BTreeMap<Ino, f64>,
    /// Files whose job has failed. They stay marked on the disks, for the next mount or wait to try again.
    postponed: BTreeSet<Ino>,
    /// Files that someone waits for, with the number of the latest request.
    hurried: BTreeMap<Ino, u64>,
    /// Files whose data is being moved, which keep their allocation windows although they have no writer.
    pub moving: BTreeSet<Ino>,
}

impl Unsettled {
    pub fn load(&mut self, ino: Ino) {
        self.files.insert(ino, 0.0);
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }
}

/// A file as it was when its job began.
#[derive(Clone, Copy)]
pub(crate) struct Subject {
    pub ino: Ino,
    pub size: u64,
    changed_s: f64,
}

impl State {
    pub fn unsettle(&mut self, ino: Ino) {
        if self.unsettled.files.insert(ino, self.clock.now_s()).is_none() {
            self.ledger.batch.put(&Item::Unsettled(ino));
        }
    }

    pub fn mark_settled(&mut self, ino: Ino) {
        let was_postponed = self.unsettled.postponed.remove(&ino);
        if self.unsettled.files.remove(&ino).is_some() || was_postponed {
            self.ledger.batch.delete(Key::unsettled(ino));
        }
    }

    /// Every step of a job starts here, and fails with `Stale` if the file has changed.
    pub fn check_unchanged(&mut self, subject: Subject) -> Step<()> {
        self.admit_change()?;
        let size = self.nodes.file(subject.ino)?.0.size;
        let unchanged = size == subject.size && self.unsettled.files.get(&subject.ino) == Some(&subject.changed_s);
        if unchanged { Ok(()) } else { Err(Error::Stale.into()) }
    }

    /// Writes only the items that differ, so that a growing recording costs little.
    pub fn store_time_map(&mut self, ino: Ino, map: Option<TimeMap>) -> Step<()> {
        let (inode, content) = self.nodes.file(ino)?;
        let (duration_ms, starts) = map.map_or((0, Vec::new()), |map| (map.duration_ms.max(1), map.starts));
        let (mut old, mut new) = (content.timing.stored.chunks(TIMES_PER_ITEM), starts.chunks(TIMES_PER_ITEM));
        let changed = inode.duration_ms != duration_ms || content.timing.stored != starts;
        for index in 0..old.len().max(new.len()) {
            match (old.next(), new.next()) {
                (old, new) if old == new => {}
                (_, Some(starts)) => self.ledger.batch.put(&Item::Times { ino, index, starts: starts.to_vec() }),
                (_, None) => self.ledger.batch.delete(Key::times(ino, index)),
            }
        }
        (inode.duration_ms, content.timing.stored) = (duration_ms, starts);
        if changed {
            self.mark_changed(ino);
        }
        Ok(())
    }

    /// Stores what a scan of the whole file found, and returns false if there has been none.
    fn conclude_scan(&mut self, subject: Subject) -> Step<bool> {
        self.check_unchanged(subject)?;
        let (inode, content) = self.nodes.file(subject.ino)?;
        let scanned = match &content.timing.scan {
            Scan::Following { scanner, fed_bytes, faithful: true } if *fed_bytes == inode.size => {
                let map = scanner.finish(inode.size);
                // Only a scanner that can follow appends is worth its memory.
                if scanner.wanted().is_none() || !matches!(scanner.progress(), Progress::Timing) {
                    content.timing.scan = Scan::Unknown;
                }
                map
            }
            Scan::NotMedia { .. } => None,
            _ => return Ok(false),
        };
        let map = scanned.or_else(|| constant_rate_map(inode.size, inode.settings.bits_per_s?));
        self.store_time_map(subject.ino, map).map(|()| true)
    }

    fn due_for_settling(&mut self) -> Step<Vec<Ino>> {
        self.admit_change()?;
        let (unsettled, now_s) = (&self.unsettled, self.clock.now_s());
        let quiet = unsettled.files.iter().filter(|&(&ino, changed_s)| {
            let is_open = self.nodes.peek_content(ino).is_some_and(|content| content.writers > 0);
            now_s >= changed_s + if is_open { QUIET_WHILE_OPEN_S } else { QUIET_S }
        });
        let due: BTreeSet<Ino> = quiet.map(|(ino, _)| ino).chain(unsettled.hurried.keys()).copied().collect();
        if due.is_empty() { Err(Stop::Wait(Event::Tick)) } else { Ok(due.into_iter().collect()) }
    }
}

impl Engine {
    /// Returns once every file written before the call has its time map, its layout and its copies, durably.
    pub async fn wait_until_settled(&self) -> Result<()> {
        let request = self.step(|state| {
            let request = state.next_serial();
            if !matches!(state.condition, Condition::ReadOnly) {
                for ino in std::mem::take(&mut state.unsettled.postponed) {
                    state.unsettled.files.entry(ino).or_insert(state.clock.now_s());
                }
                state.unsettled.hurried.extend(state.unsettled.files.keys().map(|&ino| (ino, request)));
                state.waiters.wake(Event::Tick);
            }
            Ok(state.unsettled.hurried.keys().copied().collect::<Vec<_>>())
        });
        let mut unprotected = 0;
        for ino in request.await? {
            let lacks_copies = self.step(|state| {
                state.admit_change()?;
                until(!state.unsettled.hurried.contains_key(&ino), Event::Settled)?;
                Ok(state.unsettled.postponed.contains(&ino) && state.lacks_copies(ino)?)
            });
            unprotected += u64::from(lacks_copies.await?);
        }
        self.await_upkeep().await?;
        self.sync().await?;
        if unprotected > 0 {
            return Err(Error::Declined(format!(
                "the second copy of {unprotected} of the files could not be made; free space on two disks, and wait again"
            )));
        }
        Ok(())
    }

    pub(crate) async fn run_settler(self) {
        while let Ok(due) = self.step(State::due_for_settling).await {
            for ino in due {
                let request = self.lock().unsettled.hurried.get(&ino).copied();
                let outcome = self.settle(ino).await;
                let mut state = self.lock();
                match outcome {
                    Ok(()) | Err(Error::Closed) => {}
                    Err(Error::Stale) if state.nodes.peek(ino).is_some() => {}
                    // The mark has outlived its file.
                    Err(Error::Stale) => state.mark_settled(ino),
                    Err(error) => {
                        if state.unsettled.files.remove(&ino).is_some() {
                            state.unsettled.postponed.insert(ino);
                            tracing::warn!(
                                "inode {} keeps its layout until it is changed or remounted: {error}",
                                ino.0
                            );
                        }
                    }
                }
                if state.unsettled.hurried.get(&ino).copied() == request {
                    state.unsettled.hurried.remove(&ino);
                }
                state.waiters.wake(Event::Settled);
            }
        }
    }

    async fn settle(&self, ino: Ino) -> Result<()> {
        let subject = self.step(|state| {
            let changed_s = *state.unsettled.files.get(&ino).ok_or(Error::Stale)?;
            Ok(Subject { ino, size: state.nodes.file(ino)?.0.size, changed_s })
        });
        let subject = subject.await?;
        if !self.step(|state| state.conclude_scan(subject)).await? {
            let mut scanner = Some(self.scan(subject).await?);
            self.step(|state| {
                state.check_unchanged(subject)?;
                let following = |scanner| Scan::Following { scanner, fed_bytes: subject.size, faithful: true };
                state.nodes.file(ino)?.1.timing.scan = scanner.take().map_or(Scan::Unknown, following);
                state.conclude_scan(subject)
            })
            .await?;
        }
        self.recut(ino, Purpose::Settle(subject)).await?;
        self.step(|state| state.check_unchanged(subject).map(|()| state.mark_settled(ino))).await
    }

    async fn scan(&self, subject: Subject) -> Result<Box<Scanner>> {
        let (mut scanner, mut step_bytes, mut previous_end) = (Box::new(Scanner::new()), 0, 0);
        while let Some(wanted) = scanner.wanted().filter(|&wanted| wanted < subject.size) {
            // Read much at a time only while the scanner wants all of it.
            step_bytes =
                if wanted < previous_end + step_bytes { (2 * step_bytes).min(SCAN_BYTES) } else { FIRST_SCAN_BYTES };
            let range = block_floor(wanted)..subject.size.min(block_floor(wanted) + step_bytes);
            let parts = self.step(|state| {
                state.check_unchanged(subject)?;
                state.gather(subject.ino, range.clone(), BACKGROUND)
            });
            let parts = parts.await?;
            // What has not been downloaded yet has no times, and a sparse file could be endless.
            if parts.is_empty() {
                break;
            }
            scanner.push(range.start, &Data::new(parts, &range));
            previous_end = range.end;
            if scanner.wanted() == Some(wanted) {
                break;
            }
        }
        Ok(scanner)
    }
}
