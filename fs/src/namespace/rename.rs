//! Renaming, which never moves data.

use tactfs_layout::units::Ino;

use super::create::{Draft, NewInode};
use super::entries::{Found, MAX_DEPTH, Removal, Vacancy, find};
use super::holds::Namespace;
use crate::commit::Ledger;
use crate::error::Error;
use crate::inodes::{Inodes, Pinned, PinnedDirectory};
use crate::space::SpaceAccount;
use crate::step::Step;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum OnExisting {
    Replace,
    Fail,
    Exchange,
}

/// A name in a directory.
pub type Place<'a> = (Ino, &'a [u8]);

/// Checks that moving `entry` into `directory` would not put it inside itself.
fn check_no_loop(inodes: &Inodes, entry: Found, mut directory: Ino) -> Step<()> {
    for _ in 0..MAX_DEPTH {
        if !entry.is_directory || directory == Ino::ROOT {
            return Ok(());
        } else if directory == entry.ino {
            break;
        }
        directory = inodes.node(inodes.pin(directory)?).parent();
    }
    Err(Error::Invalid("a directory cannot be moved into itself").into())
}

/// What has the new name now.
enum Occupant {
    Nothing,
    /// Another name of the same inode, so there is nothing to do.
    Same,
    Replaced(Found, Removal),
    Exchanged(Found, Pinned),
}

pub(crate) struct Renaming<'a> {
    moved: Found,
    pin: Pinned,
    old_name: &'a [u8],
    new_directory: PinnedDirectory,
    new_name: &'a [u8],
    occupant: Occupant,
    whiteout: Option<Draft>,
}

impl<'a> Renaming<'a> {
    pub fn prepare(
        inodes: &Inodes,
        space: &SpaceAccount,
        ledger: &Ledger,
        [from, to]: [Place<'a>; 2],
        on_existing: OnExisting,
        whiteout: Option<&NewInode>,
    ) -> Step<Self> {
        let moved = find(inodes, from.0, from.1)?.ok_or(Error::NotFound)?;
        let pin = inodes.pin(moved.ino)?;
        check_no_loop(inodes, moved, to.0)?;
        let occupant = match (find(inodes, to.0, to.1)?, on_existing) {
            (Some(_), OnExisting::Fail) => return Err(Error::Exists.into()),
            (None, OnExisting::Exchange) => return Err(Error::NotFound.into()),
            (Some(existing), _) if existing.ino == moved.ino => Occupant::Same,
            (Some(existing), OnExisting::Exchange) => {
                let pin = inodes.pin(existing.ino)?;
                check_no_loop(inodes, existing, from.0)?;
                Occupant::Exchanged(existing, pin)
            }
            (Some(existing), OnExisting::Replace) => {
                Occupant::Replaced(existing, Removal::of(inodes, existing, moved.is_directory)?)
            }
            (None, _) => {
                Vacancy::find(inodes, to.0, to.1)?;
                space.check_metadata(ledger)?;
                Occupant::Nothing
            }
        };
        let whiteout = whiteout.map(|new| Draft::new(inodes.node(moved.directory.head()), new)).transpose()?;
        let new_directory = inodes.pin_directory(to.0)?;
        Ok(Self { moved, pin, old_name: from.1, new_directory, new_name: to.1, occupant, whiteout })
    }

    /// Programs save a file by renaming a new one over it. A crash must leave the old contents or the new, so these
    /// must not appear without their data.
    pub fn published(&self) -> Vec<Ino> {
        match &self.occupant {
            Occupant::Nothing | Occupant::Same => Vec::new(),
            Occupant::Replaced(..) => vec![self.moved.ino],
            Occupant::Exchanged(existing, _) => vec![self.moved.ino, existing.ino],
        }
    }

    pub fn apply(self, namespace: &mut Namespace, inodes: &mut Inodes, ledger: &mut Ledger) {
        let Self { moved, pin, old_name, new_directory, new_name, occupant, whiteout } = self;
        let (cookie, exchanged) = match occupant {
            Occupant::Same => return,
            // Keeping its position, an entry is not met twice by a program that renames as it lists.
            Occupant::Nothing => ((moved.directory.ino() == new_directory.ino()).then_some(moved.cookie), None),
            Occupant::Replaced(existing, removal) => {
                removal.apply(namespace, inodes, ledger);
                (Some(existing.cookie), None)
            }
            Occupant::Exchanged(existing, other) => {
                inodes.detach(ledger, new_directory, existing.cookie, other);
                (Some(existing.cookie), Some(other))
            }
        };
        inodes.detach(ledger, moved.directory, moved.cookie, pin);
        inodes.attach(ledger, new_directory, cookie, new_name, pin);
        if let Some(other) = exchanged {
            inodes.attach(ledger, moved.directory, Some(moved.cookie), old_name, other);
        } else if let Some(whiteout) = whiteout {
            let pin = whiteout.add(inodes, ledger);
            inodes.attach(ledger, moved.directory, None, old_name, pin);
        }
    }
}
