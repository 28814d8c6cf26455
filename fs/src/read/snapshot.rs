//! Files and the pool, as the stream controller sees them.

use std::ops::Range;

use tactfs_layout::allocator::Allocator;
use tactfs_layout::inode::{HandleClass, Stripe};
use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::units::{BLOCK, DiskId, Ino, MIB, Run};
use tactfs_qos::controller::{self, Intent, Name, Placement, Sequel, Timeline, WorkingDisk};

use super::sequel::Place;
use crate::commit::Ledger;
use crate::flash::{Flash, Rank};
use crate::inodes::{File, Inodes, PinnedFile, Seconds};
use crate::space::SpaceAccount;
use crate::volume::{Disk, Members};

/// A disk that takes this many times as long as it should is to blame for whatever is late.
const TROUBLED_SLOWDOWN: f64 = 2.0;
/// Members that share servers take this much speed from each other with nothing wrong.
const REMOTE_SWING: f64 = 2.0;

/// The rooms that reading looks at. It changes none of them.
#[derive(Clone, Copy)]
pub(crate) struct Backing<'a> {
    pub inodes: &'a Inodes,
    pub space: &'a SpaceAccount,
    pub ledger: &'a Ledger,
    pub members: &'a Members,
}

pub(super) fn intent_of(class: HandleClass) -> Intent {
    match class {
        HandleClass::Auto => Intent::Auto,
        HandleClass::Continuous => Intent::Continuous,
        HandleClass::Discrete => Intent::Discrete,
    }
}

pub(super) fn class_of(intent: Intent) -> HandleClass {
    match intent {
        Intent::Auto => HandleClass::Auto,
        Intent::Continuous => HandleClass::Continuous,
        Intent::Discrete => HandleClass::Discrete,
    }
}

pub(super) struct FileSnapshot<'a> {
    file: File<'a>,
    timeline: Option<Seconds<'a>>,
    allocator: &'a Allocator,
    inodes: &'a Inodes,
}

impl<'a> FileSnapshot<'a> {
    pub fn new(backing: Backing<'a>, file: PinnedFile) -> Self {
        let file = backing.inodes.file(file);
        Self { file, timeline: file.timeline(), allocator: backing.space.allocator(), inodes: backing.inodes }
    }
}

impl controller::File for FileSnapshot<'_> {
    fn size(&self) -> u64 {
        self.file.inode.size
    }

    fn is_large(&self) -> bool {
        self.size() >= SMALL_FILE_BYTES
    }

    fn timeline(&self) -> Option<&dyn Timeline> {
        self.timeline.as_ref().map(|seconds| seconds as &dyn Timeline)
    }

    fn stated_bytes_per_s(&self) -> Option<f64> {
        self.file.inode.settings.bits_per_s.map(|bits_per_s| bits_per_s as f64 / 8.0)
    }

    fn copies(&self) -> u64 {
        self.file.copies
    }

    fn placement(&self) -> Placement<'_> {
        let plan = self.file.plan();
        let is_confined = plan.stripe == Some(Stripe::OneDisk) || plan.is_small();
        let runs = self.file.content.extents().iter().flat_map(|(_, extent)| extent.stored());
        // A change of members alters the turns, and leaves most files where they are.
        let first = self.file.content.extents().iter().flat_map(|(_, extent)| extent.stored()).next();
        let disk = || first.map_or_else(|| self.allocator.disk_of_turn(plan.unit_at(0).turn), |run| run.start.disk);
        Placement {
            only_disk: is_confined.then(|| disk().index()),
            runs: Box::new(runs.map(|run: Run| (run.start.disk.index(), run.start.offset()..run.end().offset()))),
        }
    }

    fn name(&self) -> Option<Name> {
        Place::of(self.inodes, self.file.ino)?.name()
    }

    fn sequels(&self) -> Box<dyn Iterator<Item = Sequel> + '_> {
        let places = std::iter::successors(Place::of(self.inodes, self.file.ino), |place| place.next());
        let size = |ino| self.inodes.pin_file(ino).ok().map(|file| self.inodes.file(file).inode.size);
        Box::new(places.skip(1).filter_map(Place::ino).map(move |ino| Sequel { file: ino.0, size: size(ino) }))
    }
}

/// The shares of the memory budget that bound the cache.
#[derive(Clone, Copy)]
pub(super) struct CacheBudget {
    pub total_bytes: u64,
    pub store_bytes: u64,
}

impl CacheBudget {
    /// What is left for clean data.
    pub fn limit_bytes(self, Backing { inodes, space, .. }: Backing<'_>) -> u64 {
        let metadata_bytes = self.store_bytes + space.allocator().memory_bytes() + inodes.memory_bytes();
        let others = metadata_bytes + inodes.dirty_memory().bytes();
        self.total_bytes.saturating_sub(others).max(self.total_bytes / 4)
    }
}

pub(super) struct PoolSnapshot<'a> {
    pub backing: Backing<'a>,
    pub flash: Flash,
    pub budget: CacheBudget,
    pub cached_bytes: u64,
    /// The part of that which is kept for small files.
    pub favoured_bytes: u64,
}

impl controller::Pool for PoolSnapshot<'_> {
    fn working_disks(&self) -> Vec<WorkingDisk> {
        let describe = |id: DiskId| {
            let (disk, blocks) = (self.backing.members.disk(id), self.backing.space.allocator().occupied_on(id));
            let occupied = blocks.start * BLOCK..blocks.end * BLOCK;
            WorkingDisk { id: id.index(), model: disk.model.clone(), occupied, slowdown: disk.slowdown_to_count_on() }
        };
        let (members, pool) = (self.backing.members, self.backing.members.pool());
        let mut disks: Vec<WorkingDisk> = members.working().map(describe).collect();
        // With parity, what is admitted must stay clean on the disks that are left when the fastest others fail.
        let mut out = Vec::from_iter(
            pool.disks()
                .filter(|&(id, member)| member.holds_data && members.is_offline(id))
                .map(|(id, _)| pool.failure_domain(id)),
        );
        out.sort_unstable();
        out.dedup();
        for _ in out.len()..pool.parity.into() {
            let domain_of = |disk: &WorkingDisk| pool.failure_domain(DiskId(disk.id as u16));
            let rate_of = |disk: &WorkingDisk| members.disk(DiskId(disk.id as u16)).calibration.bytes_per_s[0] as u64;
            let rate_in =
                |domain: &usize| disks.iter().filter(|disk| domain_of(disk) == *domain).map(rate_of).sum::<u64>();
            let fastest = disks.iter().map(domain_of).max_by_key(rate_in);
            if disks.iter().any(|disk| Some(domain_of(disk)) != fastest) {
                disks.retain(|disk| Some(domain_of(disk)) != fastest);
            }
        }
        disks
    }

    fn slack_s(&self) -> f64 {
        self.backing.members.slack_s()
    }

    fn taken_bytes(&self) -> u64 {
        self.backing.inodes.dirty_memory().bytes() + self.favoured_bytes
    }

    /// The cache goes over its limit only for data that readers are yet to reach.
    fn is_cache_overfull(&self) -> bool {
        self.cached_bytes > self.budget.limit_bytes(self.backing) + 8 * MIB
    }

    fn cache_limit_bytes(&self) -> u64 {
        self.budget.limit_bytes(self.backing).saturating_sub(self.favoured_bytes)
    }

    fn cache_disk(&self) -> Option<WorkingDisk> {
        let disk = self.flash.working_disk()?;
        Some(WorkingDisk {
            id: usize::MAX,
            model: disk.model.clone(),
            occupied: 0..disk.model.size_bytes(),
            slowdown: disk.slowdown(),
        })
    }

    fn cached_stretches(&self, file: u64) -> Vec<Range<u64>> {
        let (mut stretches, file) = (self.flash.stretches(Ino(file)), self.backing.inodes.peek_file(Ino(file)));
        if let Some(last) = stretches.last_mut().filter(|last| file.is_some_and(|file| last.end >= file.inode.size)) {
            last.end = u64::MAX;
        }
        stretches
    }

    fn is_cache_filled_by_viewers(&self) -> bool {
        self.flash.takes(Rank::Film)
    }

    fn has_remote_disk(&self) -> bool {
        let members = self.backing.members;
        members.working().any(|id| members.disk(id).model.is_remote())
    }

    fn speed_margin(&self) -> f64 {
        let disks = self.backing.members.working().map(|id| self.backing.members.disk(id));
        disks.map(|disk| disk.slowdown_to_count_on() / disk.slowdown()).fold(1.0, f64::max)
    }

    fn has_waking_disk(&self) -> bool {
        self.backing.members.is_any_waking()
    }

    fn troubled_disk(&self) -> Option<usize> {
        let members = self.backing.members;
        let disks =
            members.pool().disks().filter(|(_, member)| member.holds_data).map(|(id, _)| (id, members.disk(id)));
        let trouble = |disk: &Disk| match disk.is_working() {
            true if !disk.is_answering() => f64::INFINITY,
            true if disk.model.is_remote() => disk.slowdown() / REMOTE_SWING,
            true => disk.slowdown(),
            false => TROUBLED_SLOWDOWN,
        };
        let worst = disks.map(|(id, disk)| (id, trouble(&disk))).max_by(|one, other| one.1.total_cmp(&other.1));
        worst.filter(|&(_, trouble)| trouble >= TROUBLED_SLOWDOWN).map(|(id, _)| id.index())
    }
}
