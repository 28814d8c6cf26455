//! Renaming, which never moves data.

use tactfs_layout::inode::FileType;
use tactfs_layout::units::Ino;

use crate::directory::Entry;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::namespace::NewInode;
use crate::state::{State, Step};

/// Far more than a path can have; only damaged metadata reaches it.
pub(crate) const MAX_DEPTH: usize = 100_000;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum OnExisting {
    Replace,
    Fail,
    Exchange,
}

/// A name in a directory.
pub type Place<'a> = (Ino, &'a [u8]);

impl State {
    /// Checks that moving `entry` into `directory` would not put it inside itself.
    fn check_no_loop(&mut self, entry: &Entry, mut directory: Ino) -> Step<()> {
        for _ in 0..MAX_DEPTH {
            if entry.kind != FileType::Directory || directory == Ino::ROOT {
                return Ok(());
            } else if directory == entry.ino {
                break;
            }
            directory = self.nodes.head(directory)?.parent();
        }
        Err(Error::Invalid("a directory cannot be moved into itself").into())
    }

    fn rename(
        &mut self,
        from: Place<'_>,
        to: Place<'_>,
        on_existing: OnExisting,
        whiteout: Option<&NewInode>,
    ) -> Step<()> {
        self.admit_change()?;
        let (old_link, moved) = self.find(from.0, from.1)?.ok_or(Error::NotFound)?;
        self.nodes.head(moved.ino)?;
        self.check_no_loop(&moved, to.0)?;
        let new_link = match (self.find(to.0, to.1)?, on_existing) {
            (Some(_), OnExisting::Fail) => return Err(Error::Exists.into()),
            (None, OnExisting::Exchange) => return Err(Error::NotFound.into()),
            (Some((_, existing)), _) if existing.ino == moved.ino => return Ok(()),
            (Some((link, existing)), OnExisting::Exchange) => {
                self.nodes.head(existing.ino)?;
                self.check_no_loop(&existing, from.0)?;
                self.commit_only_with(moved.ino)?;
                self.commit_only_with(existing.ino)?;
                self.detach(old_link, &moved)?;
                self.detach(link, &existing)?;
                self.attach(old_link, from.1, existing.ino)?;
                return self.attach(link, to.1, moved.ino);
            }
            (Some((link, existing)), OnExisting::Replace) => {
                self.check_removable(&existing, moved.kind == FileType::Directory)?;
                // Programs save a file by renaming a new one over it. A crash must leave the old contents or the new.
                self.commit_only_with(moved.ino)?;
                self.remove(link, &existing)?;
                link
            }
            (None, _) => {
                self.check_vacant(to.0, to.1)?;
                // Keeping its position, an entry is not met twice by a program that renames as it lists.
                if from.0 == to.0 { old_link } else { self.new_link(to.0)? }
            }
        };
        self.detach(old_link, &moved)?;
        self.attach(new_link, to.1, moved.ino)?;
        if let Some(whiteout) = whiteout {
            let (ino, link) = (self.make_inode(from.0, whiteout)?, self.new_link(from.0)?);
            self.attach(link, from.1, ino)?;
        }
        Ok(())
    }
}

impl Engine {
    /// `whiteout`, if given, is made under the old name in the same step.
    pub async fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        on_existing: OnExisting,
        whiteout: Option<&NewInode>,
    ) -> Result<()> {
        let ends = self.step(|state| Ok((state.find(from.0, from.1)?, state.find(to.0, to.1)?))).await?;
        if let (Some((_, moved)), Some(_)) = ends {
            self.write_back_if_slow(moved.ino).await?;
        }
        self.step_with_space(|state| state.rename(from, to, on_existing, whiteout)).await
    }
}
