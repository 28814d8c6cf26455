//! Works out what `status` shows.

use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};

use tactfs_layout::allocator::Allocator;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{BLOCK, Ino};
use tactfs_qos::controller::{Cause, Delay, Lateness, Stall, StreamReport, Timeline};

use super::known_paths::KnownPaths;
use super::report::{
    CacheStatus, DiskHealth, DiskState, DiskStatus, PathText, Reach, RecentStall, Report, Room, StallTotal, Stalls,
    Status, StreamStatus, Work,
};
use super::shared::{Engine, Waits};
use super::state::State;
use crate::caller::Caller;
use crate::commit::Ledger;
use crate::error::Error;
use crate::inodes::{File, Inodes, Node};
use crate::maintenance::{Maintenance, Roster};
use crate::read::Reads;
use crate::space::Space;
use crate::volume::Members;

const MAX_DAMAGED_PATHS: usize = 10_000;
/// How long a report waits for metadata while a disk is in trouble.
const BRIEF_S: f64 = 1.0;

fn unnamed() -> PathText {
    PathText::from(&b"(unlinked)"[..])
}

fn disk_statuses(members: &Members, allocator: &Allocator) -> Vec<DiskStatus> {
    let statuses = members.pool().disks().map(|(id, member)| {
        let disk = members.disk(id);
        let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        DiskStatus {
            name: disk.path().unwrap_or_default().as_os_str().as_bytes().into(),
            state: match disk.path() {
                None => DiskState::Missing,
                Some(_) if disk.is_working() => DiskState::Online,
                Some(_) => DiskState::Failed,
            },
            removing: member.standing == Standing::Draining,
            holds_data: member.holds_data,
            holds_metadata: member.holds_metadata,
            rotational: disk.model.is_rotational(),
            size_bytes: member.blocks * BLOCK,
            used_bytes: allocator.used_on(id) * BLOCK,
            read_bytes: count(&disk.counters().read_bytes),
            written_bytes: count(&disk.counters().written_bytes),
            errors: count(&disk.counters().errors),
            slowdown: disk.slowdown(),
            busy_s: disk.busy_s(),
        }
    });
    statuses.collect()
}

fn disk_health(members: &Members) -> Vec<DiskHealth> {
    let health = members.pool().disks().map(|(id, _)| {
        let disk = members.disk(id);
        DiskHealth {
            trouble: disk.trouble(),
            unreachable: disk.is_unreachable(),
            back_in_s: disk.probation_s().map(|left_s| left_s.ceil() as u64),
            refusal: members.refusal(id).map(String::from),
            total_errors: disk.counters().total_errors(),
            idle_s: disk.idle_s(),
            resting: disk.is_resting(),
            waking: disk.is_waking(),
            remote: disk.is_remote,
            discarded_bytes: disk.discarded_bytes(),
        }
    });
    health.collect()
}

/// With the opener's thread for a `pid`, and no name yet.
fn stream_status(inodes: &Inodes, reads: &Reads, stream: StreamReport) -> StreamStatus {
    let ino = Ino(stream.handle.file);
    let timeline = inodes.peek_file(ino).and_then(File::timeline);
    let duration_s = timeline.map(|timeline| timeline.seconds() as f64);
    let reading = timeline.zip(stream.ahead).filter(|_| !stream.is_recording);
    let reading =
        reading.map(|(timeline, ahead)| [ahead.start, reads.ready_until(ino, ahead)].map(|at| timeline.time_at(at)));
    StreamStatus {
        name: unnamed(),
        admitted: stream.is_admitted,
        recording: stream.is_recording,
        glitches: stream.glitches,
        bits_per_s: (stream.bytes_per_s * 8.0) as u64,
        pid: stream.opener,
        program: None,
        position_s: reading.map(|[position_s, _]| position_s).or(duration_s),
        duration_s,
        buffer_s: reading.map(|[position_s, ready_s]| ready_s - position_s),
    }
}

/// With no names yet.
fn stalls(lateness: &Lateness, now_s: f64) -> Stalls {
    let total =
        |(cause, Stall { count, seconds }): (Cause, Stall)| StallTotal { cause: cause.name().into(), count, seconds };
    let recent = |&Delay { cause, disk, ended_s, stall, .. }| RecentStall {
        name: unnamed(),
        total: total((cause, stall)),
        disk,
        ended_s_ago: now_s - ended_s,
    };
    Stalls { stalls: lateness.totals().map(total).collect(), recent_stalls: lateness.recent().map(recent).collect() }
}

fn work(maintenance: &Maintenance, roster: Roster<'_>, ledger: &Ledger) -> Option<Work> {
    if ledger.check_writable().is_err() || !(maintenance.is_upkeep_owed(roster) || roster.members.owes_survey()) {
        return None;
    }
    let ((done_blocks, total_blocks, remaining_s), survey) =
        (maintenance.progress(roster), maintenance.survey().unwrap_or_default());
    let kinds = [(survey.verify, "scrub"), (survey.rebalance, "rebalance")];
    let kind = kinds.into_iter().find(|(applies, _)| *applies).map_or("rebuild", |(_, kind)| kind).into();
    Some(Work { kind, done_bytes: done_blocks * BLOCK, total_bytes: total_blocks * BLOCK, remaining_s })
}

impl State {
    /// With no paths yet; the inodes of the streams, the damaged files, the unreachable ones and the stalls come with it.
    fn report(&self, uptime_s: f64) -> (Report, Vec<Ino>) {
        let Self { maintenance, reads, inodes, ledger, members, .. } = self;
        let (space, pool, findings) = (self.summary_of_space(), members.pool(), maintenance.findings());
        let (lost, unreachable) = (inodes.marks().lost(), inodes.marks().unreachable());
        let (damaged, out_of_reach) =
            (lost.clone().take(MAX_DAMAGED_PATHS), unreachable.iter().take(MAX_DAMAGED_PATHS));
        let lateness = reads.streams().lateness();
        let status = Status {
            uuid: pool.uuid.to_string(),
            label: Some(pool.label.clone()).filter(|label| !label.is_empty()),
            uptime_s,
            read_only: ledger.is_read_only(),
            halted: members.lease_loss().map(String::from).or(ledger.halted_by().map(Error::to_string)),
            copies: pool.copies,
            size_bytes: space.total_blocks * BLOCK,
            free_bytes: space.free_blocks * BLOCK,
            unsettled_files: inodes.marks().unsettled().len(),
            work: work(maintenance, self.roster(), ledger),
            work_failure: findings.failure.as_ref().or(findings.unchecked.as_ref()).map(Error::to_string),
            bad_copies: findings.bad_copies,
            lost_metadata_pages: findings.lost_metadata_pages,
            damaged_count: lost.count(),
            damaged: damaged.clone().map(|_| unnamed()).collect(),
            glitches: lateness.glitches(),
            small_reads: reads.small_reads().clone(),
            disks: disk_statuses(members, self.space.allocator()),
            streams: reads.streams().reports().map(|stream| stream_status(inodes, reads, stream)).collect(),
        };
        let reach = Reach {
            waiting: members.is_waiting(),
            taken_over: members.lease_loss().is_some(),
            unreachable_count: unreachable.len(),
            unreachable: out_of_reach.clone().map(|_| unnamed()).collect(),
            disk_health: disk_health(members),
        };
        let streams = reads.streams().reports().map(|stream| Ino(stream.handle.file));
        let inos =
            streams.chain(damaged.chain(out_of_reach).copied()).chain(lateness.recent().map(|delay| Ino(delay.file)));
        (Report { status, reach, parity: pool.parity, stalls: stalls(lateness, uptime_s), cache: None }, inos.collect())
    }

    fn summary_of_space(&self) -> Space {
        let blocks = |node: &Node| {
            let dirty_blocks = node.content().map_or(0, |content| content.dirty_blocks());
            (node.inode().blocks + dirty_blocks) * node.inode().copies(self.inodes.usual_copies())
        };
        self.space.summary(&self.ledger, self.namespace.doomed(&self.inodes).map(blocks).sum())
    }
}

impl Engine {
    pub async fn status(&self) -> Status {
        self.report().await.status
    }

    #[doc(hidden)]
    pub async fn report(&self) -> Report {
        let ((Report { mut status, mut reach, parity, mut stalls, .. }, inos), latest) = {
            let state = self.lock();
            (state.report(self.0.clock.now_s()), state.ledger.latest())
        };
        let (mut paths, is_durable) = (KnownPaths::new(latest), self.lock().ledger.durable() == latest);
        for stream in &mut status.streams {
            let opener = stream.pid.and_then(Caller::new);
            stream.pid = opener.as_ref().and_then(Caller::process);
            stream.program = opener.as_ref().and_then(Caller::program);
        }
        let names = status.streams.iter_mut().map(|stream| &mut stream.name).chain(&mut status.damaged);
        let brief = self.waiting(Waits::Until(self.0.clock.now_s() + BRIEF_S));
        let stalled = stalls.recent_stalls.iter_mut().map(|stall| &mut stall.name);
        for (name, ino) in names.chain(&mut reach.unreachable).chain(stalled).zip(inos) {
            let known = self.0.paths.lock().get(ino, latest);
            *name = match known {
                Some(path) => path,
                None => match brief.path_of(ino).await {
                    Ok(path) => path[..].into(),
                    Err(Error::Io(_)) => {
                        *name = format!("(inode {})", ino.0).as_bytes().into();
                        continue;
                    }
                    Err(_) => unnamed(),
                },
            };
            paths.insert(ino, name.clone());
        }
        // An open batch may take further renames under the same number.
        if is_durable {
            *self.0.paths.lock() = paths;
        }
        Report { status, reach, parity, stalls, cache: self.cache_status() }
    }

    fn cache_status(&self) -> Option<CacheStatus> {
        let (mark, flash) = (self.lock().members.pool().cache.clone()?, &self.0.flash);
        let (trouble, (path, figures)) = (flash.trouble(), flash.figures().unzip());
        let state = match (&figures, &trouble) {
            (Some(_), _) => DiskState::Online,
            (None, Some(_)) => DiskState::Failed,
            (None, None) => DiskState::Missing,
        };
        let name = path.unwrap_or(mark.path).as_os_str().as_bytes().into();
        Some(CacheStatus { name, state, trouble, errors: flash.errors(), figures: figures.unwrap_or_default() })
    }

    pub fn space(&self) -> Space {
        self.lock().summary_of_space()
    }

    /// As [`space`](Self::space), after waiting for the metadata of deleted files to be given back, if that is worth it.
    pub(crate) async fn settled_space(&self) -> Space {
        if self.lock().space.allocator().has_metadata_overflowed() {
            // A pool that cannot commit still has an answer, and has logged why.
            _ = self.waiting(Waits::Until(self.0.clock.now_s() + BRIEF_S)).finish_deleting().await;
        }
        self.space()
    }

    /// With no rate given, for streams like those that are playing.
    pub fn room(&self, bits_per_s: Option<u64>) -> Room {
        let mut state = self.lock();
        let (reads, backing) = state.reading();
        let headroom = reads.headroom(backing);
        drop(state);
        let bits_per_s = bits_per_s.unwrap_or_else(|| headroom.typical_bits_per_s());
        Room { streams: headroom.streams(bits_per_s), bits_per_s }
    }

    /// Of the working disks that hold data, each with its size in bytes.
    pub fn calibrations(&self) -> Vec<(u64, Calibration)> {
        let members = &self.lock().members;
        let disks = members.working().map(|id| members.disk(id));
        disks.map(|disk| (disk.model.size_bytes(), disk.calibration.clone())).collect()
    }

    pub(crate) fn uuid(&self) -> uuid::Uuid {
        self.lock().members.pool().uuid
    }
}
