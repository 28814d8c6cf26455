//! Who belongs to a pool, in which role, and where its metadata is rooted.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use uuid::Uuid;

use crate::page_table::Root;
use crate::places::{AREA_BLOCKS, Arrangement, Places, middle};
use crate::units::{BLOCK, DiskId, MIB};

pub const MAX_DISKS: usize = 64;
pub const MIN_DISK_BYTES: u64 = 64 * MIB;
pub const MAX_LABEL_BYTES: usize = 64;
/// How many copies the metadata has unless files have three, and the most metadata disks.
pub const MAX_MIRRORS: usize = 2;
/// A pointer to three copies of a page has short addresses, which reach no further.
#[doc(hidden)]
pub const MAX_DISK_BYTES_WITH_THREE_MIRRORS: u64 = 256 << 40;

#[doc(hidden)]
pub const MAX_CACHE_PATH_BYTES: usize = 284;

/// The version of the format that a pool is written in.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Format {
    One = 1,
    Two = 2,
}

/// A member's place in the pool.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Standing {
    Active = 1,
    /// Being emptied, to be removed.
    Draining = 2,
    /// Removed. Nothing refers to its number, which a later disk may take.
    Retired = 3,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Member {
    pub uuid: Uuid,
    pub blocks: u64,
    pub standing: Standing,
    /// Orders the disks, for users and for taking turns. A replacement takes over its predecessor's.
    pub position: u32,
    /// False for a metadata disk.
    pub holds_data: bool,
    /// Whether it is one of the disks that metadata goes to while they work.
    pub holds_metadata: bool,
    /// The pool has been written without it, so some data may lack a copy.
    pub behind: bool,
    /// The last generation known to be durable on this disk. A disk that shows an older one is an outdated copy.
    pub stamped: u64,
    /// The last writable mount that it was part of.
    pub lineage: u64,
}

impl Member {
    fn is_oversized(&self) -> bool {
        self.blocks >= MAX_DISK_BYTES_WITH_THREE_MIRRORS / BLOCK
    }

    pub fn new(blocks: u64, position: u32) -> Self {
        Self {
            uuid: Uuid::new_v4(),
            blocks,
            standing: Standing::Active,
            position,
            holds_data: true,
            holds_metadata: false,
            behind: false,
            stamped: 0,
            lineage: 0,
        }
    }

    /// The outer half and the inner half. All of them can be allocated but an [outpost](Places::outpost).
    pub(crate) fn usable(&self) -> [Range<u64>; 2] {
        let middle = middle(self.blocks);
        [AREA_BLOCKS..middle, middle + AREA_BLOCKS..self.blocks - AREA_BLOCKS]
    }

    /// Every place where a disk of this size has a superblock, in a pool that is made now.
    pub fn slots(blocks: u64) -> impl Iterator<Item = u64> {
        Places { blocks, arrangement: Arrangement::Spread }.all()
    }
}

/// Who has a pool mounted for writing, or had when it last crashed.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Holder {
    pub host: String,
    /// The kernel's `boot_id`.
    pub boot: Uuid,
    /// Never 0.
    pub process: u32,
    /// Since 1970.
    pub since_s: u64,
}

impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the host {:?} (process {})", self.host, self.process)
    }
}

/// The pool's cache device, which is no member.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct CacheMark {
    /// As its header has it.
    pub uuid: Uuid,
    /// Where to look first. Absolute, and no longer than [`MAX_CACHE_PATH_BYTES`].
    pub path: PathBuf,
}

/// What all members' superblocks of one generation have in common.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Pool {
    pub uuid: Uuid,
    /// Empty if it has none.
    pub label: String,
    pub generation: u64,
    /// Drawn anew by every writable mount, so that parts of a pool that were written apart can be recognised.
    pub lineage: u64,
    /// How many copies of its data a file has unless it says otherwise.
    pub copies: u8,
    pub members: Vec<Member>,
    #[doc(hidden)]
    pub format: Format,
    /// If not 0, large data is kept in groups with this many parities, and `copies` is one more.
    #[doc(hidden)]
    pub parity: u8,
    /// Members with the same number fail together. By their UUIDs; no number is 0.
    #[doc(hidden)]
    pub enclosures: BTreeMap<Uuid, u8>,
    /// Format 1 does not record it.
    #[doc(hidden)]
    pub holder: Option<Holder>,
    /// That of the intent log which follows the last commit; 0 if there is none, as always in format 1.
    #[doc(hidden)]
    pub intent_key: u64,
    /// Format 1 has none.
    #[doc(hidden)]
    pub cache: Option<CacheMark>,
    /// How many requests have failed on each member, by its UUID. Format 1 does not record them.
    pub(crate) errors: BTreeMap<Uuid, u32>,
    /// The members that were formatted in format 1, if the pool has left that.
    pub(crate) upgraded: BTreeSet<Uuid>,
    pub(crate) root: Root,
}

impl Pool {
    pub fn new(members: Vec<Member>, copies: u8) -> Self {
        let (label, generation, lineage, parity, enclosures, holder, errors, upgraded, root) = Default::default();
        let (uuid, format) = (Uuid::new_v4(), Format::Two);
        let mut pool = Self {
            uuid,
            label,
            generation,
            lineage,
            copies,
            members,
            format,
            parity,
            enclosures,
            holder,
            intent_key: 0,
            cache: None,
            errors,
            upgraded,
            root,
        };
        pool.assign_mirrors();
        pool
    }

    /// The members that have not been removed, in the order of their positions. Users number them in this order.
    pub fn disks(&self) -> impl Iterator<Item = (DiskId, &Member)> {
        let members = (0..).map(DiskId).zip(&self.members);
        let mut disks: Vec<_> = members.filter(|(_, member)| member.standing != Standing::Retired).collect();
        disks.sort_by_key(|(_, member)| member.position);
        disks.into_iter()
    }

    /// What users call a disk.
    pub fn number_of(&self, disk: DiskId) -> usize {
        self.disks().take_while(|(other, _)| *other != disk).count()
    }

    #[doc(hidden)]
    pub fn places(&self, disk: DiskId) -> Places {
        let member = &self.members[disk.index()];
        let arrangement = match self.format {
            Format::One => Arrangement::Bare,
            Format::Two if self.upgraded.contains(&member.uuid) => Arrangement::Upgraded,
            Format::Two => Arrangement::Spread,
        };
        Places { blocks: member.blocks, arrangement }
    }

    /// Makes it a pool of format 2, in which all that format 1 wrote is valid where it lies.
    #[doc(hidden)]
    pub fn upgrade(&mut self) {
        if std::mem::replace(&mut self.format, Format::Two) == Format::One {
            self.upgraded = self.members.iter().map(|member| member.uuid).collect();
        }
    }

    /// How many requests had failed on a disk, since it joined, when the superblocks were last written.
    #[doc(hidden)]
    pub fn errors_of(&self, disk: DiskId) -> u64 {
        self.errors.get(&self.members[disk.index()].uuid).map_or(0, |&count| count.into())
    }

    /// A count never falls.
    pub(crate) fn note_errors(&mut self, disk: DiskId, count: u64) {
        if count > self.errors_of(disk) {
            self.errors.insert(self.members[disk.index()].uuid, count.try_into().unwrap_or(u32::MAX));
        }
    }

    /// Equal for disks that fail together, and for no others.
    #[doc(hidden)]
    pub fn failure_domain(&self, disk: DiskId) -> usize {
        let enclosure = self.enclosures.get(&self.members[disk.index()].uuid);
        enclosure.map_or(disk.index(), |&number| MAX_DISKS + usize::from(number))
    }

    /// Has `disk` fail together with `neighbour`, and with all that that does.
    #[doc(hidden)]
    pub fn enclose(&mut self, disk: DiskId, neighbour: DiskId) {
        let is_taken =
            |number: &u8| self.members.iter().any(|member| self.enclosures.get(&member.uuid) == Some(number));
        // There are more numbers than disks.
        let vacant = (1..u8::MAX).find(|number| !is_taken(number)).unwrap_or(u8::MAX);
        let number = *self.enclosures.entry(self.members[neighbour.index()].uuid).or_insert(vacant);
        self.enclosures.insert(self.members[disk.index()].uuid, number);
    }

    /// How many copies the metadata should have, so that it survives whatever the files do. With one parity it outlasts
    /// them, so that a second failure leaves the names; but metadata disks are not made to wait for a spinning one.
    #[doc(hidden)]
    pub fn mirrors(&self) -> usize {
        let has_spare = self.parity > 0 && self.disks().all(|(_, member)| member.holds_data && !member.is_oversized());
        (MAX_MIRRORS + usize::from(has_spare)).max(self.copies.into())
    }

    /// How many sets of disks that fail together there are among the active disks for data.
    #[doc(hidden)]
    pub fn data_domains(&self) -> usize {
        let disks = self.disks().filter(|(_, member)| member.holds_data && member.standing == Standing::Active);
        disks.map(|(disk, _)| self.failure_domain(disk)).collect::<BTreeSet<_>>().len()
    }

    /// A disk that pointers to the metadata could not reach the end of. No pool may have one.
    #[doc(hidden)]
    pub fn oversized_disk(&self) -> Option<DiskId> {
        self.disks().find(|(_, member)| self.mirrors() > MAX_MIRRORS && member.is_oversized()).map(|(disk, _)| disk)
    }

    /// Enters a disk after all others. `None` if there is no room for it.
    pub fn add(&mut self, blocks: u64) -> Option<DiskId> {
        let member = Member::new(blocks, self.disks().last().map_or(0, |(_, last)| last.position + 1));
        let vacant = self.members.iter().position(|member| member.standing == Standing::Retired);
        let index = vacant.or(Some(self.members.len()).filter(|&len| len < MAX_DISKS))?;
        self.members.splice(index..self.members.len().min(index + 1), [member]);
        Some(DiskId(index as u16))
    }

    /// The metadata disk that has the only copy of the metadata, if the pool was made so.
    pub fn sole_metadata_disk(&self) -> Option<DiskId> {
        let mut holders = self.disks().filter(|(_, member)| member.holds_metadata);
        holders.next().filter(|(_, member)| !member.holds_data && holders.next().is_none()).map(|(disk, _)| disk)
    }

    /// How many metadata disks there are that are not being removed.
    pub fn metadata_disks(&self) -> usize {
        self.disks().filter(|(_, member)| !member.holds_data && member.standing == Standing::Active).count()
    }

    /// Sees to it that enough active disks hold metadata, in different enclosures if there are so many: metadata disks
    /// first, and then the largest, which fill last. A sole metadata disk stays alone until it is removed or another
    /// joins; no change makes one.
    pub fn assign_mirrors(&mut self) {
        let is_sole = self.sole_metadata_disk().is_some() && self.metadata_disks() == 1;
        let count = if is_sole { 1 } else { self.mirrors() };
        let members = (0..).map(DiskId).zip(&self.members);
        let mut ranked: Vec<_> = members.filter(|(_, member)| member.standing == Standing::Active).collect();
        ranked.sort_by_key(|(_, member)| (member.holds_data, !member.holds_metadata, Reverse(member.blocks)));
        let mut domains = BTreeSet::new();
        let (apart, others): (Vec<DiskId>, Vec<DiskId>) =
            ranked.into_iter().map(|(disk, _)| disk).partition(|&disk| domains.insert(self.failure_domain(disk)));
        self.members.iter_mut().for_each(|member| member.holds_metadata = false);
        for disk in apart.into_iter().chain(others).take(count) {
            self.members[disk.index()].holds_metadata = true;
        }
    }
}
