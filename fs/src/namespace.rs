//! Names: finding, making and removing them.

use tactfs_layout::inode::{FileType, Inode, Timestamp};
use tactfs_layout::item::{Item, Key, Link, MAX_NAME_BYTES, is_valid_name};
use tactfs_layout::units::Ino;

use crate::acl;
use crate::attributes::{Attributes, SET_GID};
use crate::directory::{Entry, MAX_ENTRIES};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::node::{Body, Node};
use crate::state::{State, Step};

const MAX_LINKS: u32 = 65_000;
const MAX_TARGET_BYTES: usize = 4095;

/// An inode to be made.
#[derive(Clone, Debug, Default)]
pub struct NewInode {
    /// The type and the permissions asked for.
    pub mode: u32,
    /// Ignored where the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: Vec<u8>,
}

impl State {
    pub fn find(&mut self, directory: Ino, name: &[u8]) -> Step<Option<(Link, Entry)>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong.into());
        }
        let found = self.nodes.directory(directory)?.1.find(name);
        Ok(found.map(|(cookie, entry)| (Link { directory, cookie }, entry.clone())))
    }

    /// Checks that a directory can take a new entry of this name.
    pub fn check_vacant(&mut self, directory: Ino, name: &[u8]) -> Step<()> {
        if self.find(directory, name)?.is_some() {
            return Err(Error::Exists.into());
        }
        let (inode, entries) = self.nodes.directory(directory)?;
        if inode.links == 0 {
            Err(Error::NotFound.into())
        } else if !is_valid_name(name) {
            Err(Error::Invalid("the name is not valid").into())
        } else if entries.len() >= MAX_ENTRIES {
            Err(Error::NoSpace.into())
        } else {
            Ok(self.check_metadata_space()?)
        }
    }

    /// Checks that an entry may be removed by something that expects a directory, or that does not.
    pub fn check_removable(&mut self, entry: &Entry, expect_directory: bool) -> Step<()> {
        self.nodes.head(entry.ino)?;
        match (entry.kind == FileType::Directory, expect_directory) {
            (true, false) => Err(Error::IsDirectory.into()),
            (false, true) => Err(Error::NotDirectory.into()),
            (true, true) if self.nodes.directory(entry.ino)?.1.len() > 0 => Err(Error::NotEmpty.into()),
            _ => Ok(()),
        }
    }

    pub fn new_link(&mut self, directory: Ino) -> Step<Link> {
        let (inode, _) = self.nodes.directory(directory)?;
        inode.next_cookie += 1;
        Ok(Link { directory, cookie: inode.next_cookie - 1 })
    }

    /// Enters an inode in a directory. The inode's own link count is the caller's to change.
    pub fn attach(&mut self, link: Link, name: &[u8], ino: Ino) -> Step<()> {
        let node = self.nodes.head(ino)?;
        node.parents.push(link);
        let kind = node.inode.kind();
        let (directory, entries) = self.nodes.directory(link.directory)?;
        entries.insert(link.cookie, name, ino, kind);
        directory.links = directory.links.saturating_add(u32::from(kind == FileType::Directory));
        self.ledger.batch.put(&Item::Entry { link, ino, kind, name: name.to_vec() });
        self.ledger.batch.put(&Item::Parent(ino, link));
        self.note_linked(link, ino)
    }

    pub fn detach(&mut self, link: Link, entry: &Entry) -> Step<()> {
        self.nodes.head(entry.ino)?.parents.retain(|parent| *parent != link);
        let (directory, entries) = self.nodes.directory(link.directory)?;
        entries.remove(link.cookie);
        directory.links = directory.links.saturating_sub(u32::from(entry.kind == FileType::Directory));
        self.ledger.batch.delete(Key::entry(link));
        self.ledger.batch.delete(Key::parent(entry.ino, link));
        self.note_linked(link, entry.ino)
    }

    fn note_linked(&mut self, link: Link, ino: Ino) -> Step<()> {
        let now = Timestamp::now();
        self.nodes.head(ino)?.inode.changed = now;
        let directory = &mut self.nodes.head(link.directory)?.inode;
        (directory.modified, directory.changed) = (now, now);
        self.mark_changed(ino);
        self.mark_changed(link.directory);
        Ok(())
    }

    /// Removes an entry for good.
    pub fn remove(&mut self, link: Link, entry: &Entry) -> Step<()> {
        self.detach(link, entry)?;
        let inode = &mut self.nodes.head(entry.ino)?.inode;
        inode.links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
        if inode.links == 0 {
            self.make_orphan(entry.ino);
        }
        Ok(())
    }

    /// Makes an inode that inherits from `directory`, and is not yet in it.
    pub fn make_inode(&mut self, directory: Ino, new: &NewInode) -> Step<Ino> {
        let parent = self.nodes.head(directory)?;
        let mut node =
            Node::new(Inode::new(new.mode, new.uid, new.gid), Body::empty(FileType::from_raw_mode(new.mode)));
        let inode = &mut node.inode;
        if inode.kind() == FileType::Unknown {
            return Err(Error::Invalid("the file type is unknown").into());
        }
        if parent.inode.mode & SET_GID != 0 {
            inode.gid = parent.inode.gid;
            inode.mode |= if inode.is_directory() { SET_GID } else { 0 };
        }
        if inode.is_directory() || inode.is_file() {
            inode.settings = parent.inode.settings;
        }
        inode.device = new.device;
        inode.size = new.target.len() as u64;
        if inode.kind() != FileType::Symlink {
            node.attributes = acl::inherit(parent.attributes.get(acl::DEFAULT), inode, new.umask);
        }
        (node.stored_size, node.target) = (node.inode.size, new.target.clone());

        let ledger = &mut self.ledger;
        let ino = ledger.counters.next_ino;
        ledger.counters.next_ino.0 += 1;
        ledger.counters.inodes += 1;
        for (name, value) in &node.attributes {
            ledger.batch.put(&Item::Attribute { ino, name: name.clone(), value: value.clone() });
        }
        if !node.target.is_empty() {
            ledger.batch.put(&Item::Target(ino, node.target.clone()));
        }
        self.nodes.insert(ino, node);
        self.mark_changed(ino);
        Ok(ino)
    }
}

/// Each call that returns an inode for a name also holds it, until [`Engine::forget`].
impl Engine {
    /// `.` and `..` work too, and `.` on any inode.
    pub async fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Attributes> {
        self.step(|state| {
            let ino = match name {
                b"." => directory,
                b".." => state.nodes.head(directory)?.parent(),
                _ => state.find(directory, name)?.ok_or(Error::NotFound)?.1.ino,
            };
            state.hold(ino)
        })
        .await
    }

    /// With no name, the inode is deleted on its last close unless it has been linked.
    pub async fn create(&self, directory: Ino, name: Option<&[u8]>, new: &NewInode) -> Result<Attributes> {
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(Error::NameTooLong);
        }
        self.step_with_space(|state| {
            state.admit_change()?;
            match name {
                Some(name) => state.check_vacant(directory, name)?,
                None => state.check_metadata_space()?,
            }
            let ino = state.make_inode(directory, new)?;
            if let Some(name) = name {
                let link = state.new_link(directory)?;
                state.attach(link, name, ino)?;
                return state.hold(ino);
            }
            state.nodes.head(ino)?.inode.links = 0;
            let attributes = state.hold(ino);
            state.make_orphan(ino);
            attributes
        })
        .await
    }

    pub async fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attributes> {
        if self.attributes(ino).await?.inode.links == 0 {
            self.write_back_if_slow(ino).await?;
        }
        self.step_with_space(|state| {
            state.admit_change()?;
            state.check_vacant(directory, name)?;
            let inode = &state.nodes.head(ino)?.inode;
            if inode.is_directory() {
                return Err(Error::NotPermitted.into());
            } else if inode.links >= MAX_LINKS {
                return Err(Error::TooManyLinks.into());
            } else if inode.links == 0 {
                // A file that gets its first name is being published, so it must not appear without its data.
                state.commit_only_with(ino)?;
                state.adopt_orphan(ino)?;
            }
            state.nodes.head(ino)?.inode.links += 1;
            let link = state.new_link(directory)?;
            state.attach(link, name, ino)?;
            state.hold(ino)
        })
        .await
    }

    pub async fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, false).await
    }

    pub async fn remove_directory(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, true).await
    }

    async fn remove(&self, directory: Ino, name: &[u8], expect_directory: bool) -> Result<()> {
        self.step(|state| {
            state.admit_change()?;
            let (link, entry) = state.find(directory, name)?.ok_or(Error::NotFound)?;
            state.check_removable(&entry, expect_directory)?;
            state.remove(link, &entry)
        })
        .await
    }

    pub async fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.step(|state| Ok(state.nodes.head(ino)?.target.clone())).await
    }
}
