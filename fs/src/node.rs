//! One inode in memory.
//!
//! Its head is all that `stat` and the extended attributes need. Its body, the entries of a directory or the maps of a
//! file, is read when first used and then stays whole, so that serving a stream never waits for metadata.

use std::collections::BTreeMap;

use tactfs_layout::inode::{FileType, Inode};
use tactfs_layout::item::{Item, Link};
use tactfs_layout::units::Ino;

use crate::content::Content;
use crate::directory::Directory;

pub(crate) enum Body {
    Unloaded,
    Directory(Box<Directory>),
    File(Box<Content>),
    None,
}

impl Body {
    pub fn empty(kind: FileType) -> Self {
        match kind {
            FileType::Directory => Self::Directory(Box::default()),
            FileType::RegularFile => Self::File(Box::default()),
            _ => Self::None,
        }
    }

    /// Adds an item read from the store, and returns whether it can belong to this body.
    pub fn load(&mut self, item: Item) -> bool {
        match (self, item) {
            (Self::Directory(directory), Item::Entry { link, ino, kind, name }) => {
                directory.insert(link.cookie, &name, ino, kind);
            }
            (Self::File(content), Item::Extent { offset, extent, .. }) => content.extents.insert(offset, extent),
            (Self::File(content), Item::Unwritten { range, .. }) => {
                content.unwritten.insert(range.start, range.end - range.start);
            }
            (Self::File(content), Item::Times { starts, .. }) => return content.timing.load(&starts),
            _ => return false,
        }
        true
    }
}

pub(crate) struct Node {
    pub inode: Inode,
    /// The size that commits record. It follows the data to the disks, so that a crash leaves no tail of zeros.
    pub stored_size: u64,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    pub target: Vec<u8>,
    pub parents: Vec<Link>,
    pub body: Body,
    /// The commit that its latest change belongs to.
    pub changed_in: u64,
    pub open_handles: u32,
    /// Kept until its deletion is durable, since the store would bring it back.
    pub deleted: bool,
}

impl Node {
    pub fn new(inode: Inode, body: Body) -> Self {
        Self {
            stored_size: inode.size,
            inode,
            attributes: BTreeMap::new(),
            target: Vec::new(),
            parents: Vec::new(),
            body,
            changed_in: 0,
            open_handles: 0,
            deleted: false,
        }
    }

    /// A directory that it is in. The root and orphans are in none, and give the root.
    pub fn parent(&self) -> Ino {
        self.parents.first().map_or(Ino::ROOT, |link| link.directory)
    }

    pub fn content(&self) -> Option<&Content> {
        if let Body::File(content) = &self.body { Some(content) } else { None }
    }

    pub fn record(&self) -> Inode {
        Inode { size: self.stored_size, ..self.inode.clone() }
    }

    /// An estimate, which takes no longer for a large body.
    pub fn memory_bytes(&self) -> u64 {
        let attributes: usize = self.attributes.iter().map(|(name, value)| 200 + name.len() + value.len()).sum();
        let head = size_of::<Self>() + 100 + attributes + self.target.len() + size_of_val(&self.parents[..]);
        head as u64
            + match &self.body {
                Body::Directory(directory) => directory.memory_bytes(),
                Body::File(content) => content.memory_bytes(self.inode.blocks),
                Body::Unloaded | Body::None => 0,
            }
    }
}
