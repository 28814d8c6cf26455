//! The way to every inode. Pinning one may wait, and takes `&self`; changing one takes its pin, and cannot wait.

use std::collections::BTreeMap;

use crossbeam::channel::Sender;
use tactfs_layout::buffer::Meter;
use tactfs_layout::inode::{FileType, Inode, Timestamp};
use tactfs_layout::item::{Item, Key, Link};
use tactfs_layout::protection::Scheme;
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::{BLOCK, Ino};

use super::content::Content;
use super::directory::Directory;
use super::file_edit::FileEdit;
use super::loader::Load;
use super::marks::Marks;
use super::node::{Body, File, Node};
use super::nodes::Nodes;
use super::pins::{Pinned, PinnedDirectory, PinnedFile};
use crate::commit::Ledger;
use crate::error::{Error, Result};
use crate::space::SpaceAccount;
use crate::step::Step;

const PINNED: &str = "what is pinned stays in memory, and keeps its type";
const CAPABILITIES: &[u8] = b"security.capability";

pub(crate) struct Inodes {
    nodes: Nodes,
    marks: Marks,
    dirty_memory: Meter,
    usual: Scheme,
}

/// Finding and looking.
impl Inodes {
    pub fn new(loads: Sender<Option<Load>>, marks: Marks, pool: &Pool) -> Self {
        Self { nodes: Nodes::new(loads), marks, dirty_memory: Meter::default(), usual: Scheme::of(pool) }
    }

    pub fn pin(&self, ino: Ino) -> Step<Pinned> {
        self.nodes.get(ino, false).map(|_| Pinned::new(ino))
    }

    pub fn pin_file(&self, ino: Ino) -> Step<PinnedFile> {
        match self.nodes.get(ino, true)?.body {
            Body::File(_) => Ok(PinnedFile(Pinned::new(ino))),
            Body::Directory(_) => Err(Error::IsDirectory.into()),
            _ => Err(Error::Invalid("it is not a regular file").into()),
        }
    }

    pub fn pin_directory(&self, ino: Ino) -> Step<PinnedDirectory> {
        match self.nodes.get(ino, true)?.body {
            Body::Directory(_) => Ok(PinnedDirectory(Pinned::new(ino))),
            _ => Err(Error::NotDirectory.into()),
        }
    }

    /// The node if it is in memory.
    pub fn peek(&self, ino: Ino) -> Option<&Node> {
        self.nodes.peek(ino).filter(|node| !node.deleted)
    }

    /// The file if it is in memory, as any is that is open or has dirty data.
    pub fn resident_file(&self, ino: Ino) -> Option<PinnedFile> {
        self.peek(ino)?.content().map(|_| PinnedFile(Pinned::new(ino)))
    }

    pub fn peek_file(&self, ino: Ino) -> Option<File<'_>> {
        let node = self.peek(ino)?;
        let (inode, content) = (&node.inode, node.content()?);
        let parity = if let (Scheme::Parity(count), None) = (self.usual, inode.settings.copies) { count } else { 0 };
        Some(File { ino, inode, content, directory: node.parent(), copies: inode.copies(self.usual_copies()), parity })
    }

    /// What a file has yet to write.
    pub fn dirty_bytes(&self, ino: Ino) -> u64 {
        self.peek_file(ino).map_or(0, |file| file.content.dirty_blocks() * BLOCK)
    }

    pub fn node(&self, pin: Pinned) -> &Node {
        self.nodes.peek(pin.ino()).expect(PINNED)
    }

    pub fn file(&self, file: PinnedFile) -> File<'_> {
        self.peek_file(file.ino()).expect(PINNED)
    }

    pub fn entries(&self, directory: PinnedDirectory) -> &Directory {
        let Body::Directory(entries) = &self.node(directory.head()).body else { unreachable!("{PINNED}") };
        entries
    }

    pub fn marks(&self) -> &Marks {
        &self.marks
    }

    /// Of a file that has no setting of its own.
    pub fn usual_copies(&self) -> u8 {
        self.usual.copies()
    }

    pub fn usual_scheme(&self) -> Scheme {
        self.usual
    }

    /// Without dirty data.
    pub fn memory_bytes(&self) -> u64 {
        self.nodes.memory_bytes()
    }

    /// What buffers of dirty data are charged to.
    pub fn dirty_memory(&self) -> &Meter {
        &self.dirty_memory
    }
}

/// Changing.
impl Inodes {
    pub fn marks_mut(&mut self) -> &mut Marks {
        &mut self.marks
    }

    /// The files that have been promised space must have been told first.
    pub fn follow_scheme(&mut self, pool: &Pool) {
        self.usual = Scheme::of(pool);
    }

    fn node_mut(&mut self, pin: Pinned) -> &mut Node {
        self.nodes.peek_mut(pin.ino()).expect(PINNED)
    }

    /// The node then stays in memory until the change is durable.
    fn change(&mut self, ledger: &mut Ledger, pin: Pinned) -> &mut Node {
        let node = self.node_mut(pin);
        node.changed_in = ledger.note_changed(pin.ino());
        ledger.note_reshaped();
        node
    }

    /// For anything but the size and the blocks. Sets the time of the change, which is committed soon.
    pub fn edit(&mut self, ledger: &mut Ledger, pin: Pinned) -> &mut Inode {
        ledger.hasten();
        let inode = &mut self.change(ledger, pin).inode;
        inode.changed = Timestamp::now();
        inode
    }

    pub fn edit_file<'a>(
        &'a mut self,
        ledger: &'a mut Ledger,
        space: &'a mut SpaceAccount,
        file: PinnedFile,
    ) -> FileEdit<'a> {
        let copies = self.usual_copies();
        FileEdit::new(file.ino(), self.node_mut(file.head()), copies, ledger, space).expect(PINNED)
    }

    /// Stores or deletes an extended attribute, with no checks.
    pub fn put_attribute(&mut self, ledger: &mut Ledger, pin: Pinned, name: &[u8], value: Option<&[u8]>) {
        let (ino, attributes) = (pin.ino(), &mut self.change(ledger, pin).attributes);
        match value {
            Some(value) => {
                attributes.insert(name.to_vec(), value.to_vec());
                ledger.batch().put(&Item::Attribute { ino, name: name.to_vec(), value: value.to_vec() });
            }
            None => {
                attributes.remove(name);
                ledger.batch().delete(Key::attribute(ino, name));
            }
        }
    }

    /// A file's capabilities do not survive a change to its contents or its owner.
    pub fn drop_capabilities(&mut self, ledger: &mut Ledger, pin: Pinned) {
        if self.node(pin).attributes.contains_key(CAPABILITIES) {
            self.put_attribute(ledger, pin, CAPABILITIES, None);
        }
    }

    /// Makes an inode that is in no directory yet.
    pub fn add(
        &mut self,
        ledger: &mut Ledger,
        inode: Inode,
        attributes: BTreeMap<Vec<u8>, Vec<u8>>,
        target: Vec<u8>,
    ) -> Pinned {
        let ino = ledger.issue_ino();
        ledger.note_reshaped();
        for (name, value) in &attributes {
            ledger.batch().put(&Item::Attribute { ino, name: name.clone(), value: value.clone() });
        }
        if !target.is_empty() {
            ledger.batch().put(&Item::Target(ino, target.clone()));
        }
        self.nodes.insert(ino, Node { attributes, target, changed_in: ledger.note_changed(ino), ..Node::new(inode) });
        Pinned::new(ino)
    }

    /// Deletes an orphan that has no data left.
    pub fn delete(&mut self, ledger: &mut Ledger, pin: Pinned) {
        let (ino, node) = (pin.ino(), self.change(ledger, pin));
        std::mem::take(&mut node.attributes)
            .into_keys()
            .for_each(|name| ledger.batch().delete(Key::attribute(ino, &name)));
        if !node.target.is_empty() {
            ledger.batch().delete(Key::target(ino));
        }
        (node.deleted, node.body) = (true, Body::None);
        ledger.batch().delete(Key::inode(ino));
        ledger.batch().delete(Key::orphan(ino));
        ledger.count_deleted_inode();
        self.marks.mark_settled(ledger, ino);
        self.marks.set_damaged(ledger, ino, false);
    }

    fn change_entries(&mut self, ledger: &mut Ledger, directory: PinnedDirectory) -> (&mut Inode, &mut Directory) {
        let Node { inode, body: Body::Directory(entries), .. } = self.change(ledger, directory.head()) else {
            unreachable!("{PINNED}")
        };
        inode.modified = Timestamp::now();
        inode.changed = inode.modified;
        (inode, entries)
    }

    /// Enters an inode in a directory: at a `cookie` that has just been vacated, or else at the end. The inode's own link
    /// count is the caller's to change.
    pub fn attach(
        &mut self,
        ledger: &mut Ledger,
        directory: PinnedDirectory,
        cookie: Option<u64>,
        name: &[u8],
        pin: Pinned,
    ) {
        let (ino, kind) = (pin.ino(), self.edit(ledger, pin).kind());
        let (inode, entries) = self.change_entries(ledger, directory);
        let link = Link { directory: directory.ino(), cookie: cookie.unwrap_or(inode.next_cookie) };
        inode.next_cookie += u64::from(cookie.is_none());
        inode.links = inode.links.saturating_add(u32::from(kind == FileType::Directory));
        entries.insert(link.cookie, name, ino, kind);
        self.node_mut(pin).parents.push(link);
        ledger.batch().put(&Item::Entry { link, ino, kind, name: name.to_vec() });
        ledger.batch().put(&Item::Parent(ino, link));
    }

    pub fn detach(&mut self, ledger: &mut Ledger, directory: PinnedDirectory, cookie: u64, pin: Pinned) {
        let (link, is_directory) = (Link { directory: directory.ino(), cookie }, self.edit(ledger, pin).is_directory());
        let (inode, entries) = self.change_entries(ledger, directory);
        inode.links = inode.links.saturating_sub(u32::from(is_directory));
        entries.remove(cookie);
        self.node_mut(pin).parents.retain(|parent| *parent != link);
        ledger.batch().delete(Key::entry(link));
        ledger.batch().delete(Key::parent(pin.ino(), link));
    }

    /// Counts a handle that has been opened or closed. An open file stays in memory.
    pub fn count_handle(&mut self, file: PinnedFile, writable: bool, change: i32) {
        let node = self.node_mut(file.head());
        node.open_handles = node.open_handles.saturating_add_signed(change);
        if let (Body::File(content), true) = (&mut node.body, writable) {
            content.writers = content.writers.saturating_add_signed(change);
        }
        if !writable {
            self.note_unused(file.ino());
        }
    }

    /// Lets a large map be evicted at once, unless its file is open.
    pub fn note_unused(&mut self, ino: Ino) {
        if self.peek(ino).is_some_and(|node| !node.is_open() && node.has_large_map()) {
            self.nodes.note_closed(ino);
        }
    }
}

/// Coming into memory and leaving it.
impl Inodes {
    pub fn finish_load(&mut self, ino: Ino, result: Result<Node>) {
        self.nodes.finish_load(ino, result);
    }

    pub fn stop_loaders(&self) {
        self.nodes.stop_loaders();
    }

    /// What a commit is to record of an inode that has changed, unless that was its deletion.
    pub fn record_for_commit(&mut self, ino: Ino) -> Option<Inode> {
        self.nodes.recharge(ino);
        self.peek(ino).map(Node::record)
    }

    /// Returns the maps of closed files that are evicted to get under the limit, to be dropped outside the lock.
    pub fn evict_closed(&mut self, limit_bytes: u64, durable_commit: u64) -> Vec<Content> {
        self.nodes.evict_closed(limit_bytes, durable_commit)
    }

    /// Advances time, and returns the nodes evicted to get under the limit, to be dropped outside the lock.
    pub fn evict(&mut self, limit_bytes: u64, durable_commit: u64) -> Vec<Node> {
        self.nodes.tick(limit_bytes, durable_commit)
    }
}
