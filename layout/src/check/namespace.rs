//! Checks that the directories form one tree, and that links, parent links and orphans agree with it.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::findings::{Checked, Findings};
use super::losses::{Loss, Place};
use crate::inode::{FileType, Inode};
use crate::item::{Item, Key, Link};
use crate::units::Ino;

#[derive(Default)]
pub(super) struct Namespace {
    entries: BTreeMap<Link, (Ino, FileType)>,
    /// The names so far of the directory being scanned.
    names: (Option<Ino>, HashSet<Vec<u8>>),
    parents: BTreeSet<(Ino, Link)>,
    orphans: BTreeSet<Ino>,
}

impl Namespace {
    pub fn add_orphan(&mut self, ino: Ino) {
        self.orphans.insert(ino);
    }

    pub fn add_parent(&mut self, ino: Ino, link: Link) {
        self.parents.insert((ino, link));
    }

    /// Returns false if the directory has that name already.
    pub fn add_entry(&mut self, link: Link, ino: Ino, kind: FileType, name: Vec<u8>) -> bool {
        if self.names.0.replace(link.directory) != Some(link.directory) {
            self.names.1 = HashSet::new();
        }
        self.names.1.insert(name) && self.entries.insert(link, (ino, kind)).is_none()
    }

    /// Counts the links of everything under a directory. An entry that leads nowhere, or to a directory that has been
    /// reached already, is discarded.
    fn walk(&mut self, top: Ino, inodes: &mut BTreeMap<Ino, Checked>, findings: &mut Findings) {
        let mut pending = vec![top];
        while let Some(directory) = pending.pop() {
            let all = Link { directory, cookie: 0 }..=Link { directory, cookie: u64::MAX };
            let mut subdirectories = 0;
            for (&link, &(ino, kind)) in self.entries.range(all) {
                let is_directory = kind == FileType::Directory;
                if !inodes.contains_key(&ino) {
                    findings.losses.push(Loss(Place::Entry(link), "is lost".into()));
                }
                let inode = inodes.get_mut(&ino).map(|inode| &mut inode.derived);
                let Some(inode) = inode.filter(|inode| inode.kind() == kind && !(is_directory && inode.links > 0))
                else {
                    findings.discard(
                        Key::entry(link),
                        format!("directory {} has a bad entry for inode {}", directory.0, ino.0),
                    );
                    continue;
                };
                inode.links += if is_directory { 2 } else { 1 };
                subdirectories += u32::from(is_directory);
                pending.extend(is_directory.then_some(ino));
                if !self.parents.remove(&(ino, link)) {
                    findings.correct(&Item::Parent(ino, link), format!("inode {} lacks a link to its parent", ino.0));
                }
            }
            inodes.entry(directory).and_modify(|inode| inode.derived.links += subdirectories);
        }
    }

    pub fn finish(mut self, inodes: &mut BTreeMap<Ino, Checked>, findings: &mut Findings) {
        if inodes.get(&Ino::ROOT).is_none_or(|root| !root.stored.is_directory()) {
            let derived = Inode::new(FileType::Directory.as_raw_mode() | 0o700, 0, 0);
            inodes.insert(Ino::ROOT, Checked { stored: Inode::default(), derived });
        }
        inodes.iter_mut().for_each(|(&ino, inode)| inode.derived.links = if ino == Ino::ROOT { 2 } else { 0 });
        self.walk(Ino::ROOT, inodes, findings);

        // The tops of lost trees go first, so that what is under them keeps its names.
        let listed: HashSet<Ino> = self.entries.values().map(|&(ino, _)| ino).collect();
        let mut lost: Vec<Ino> =
            inodes.iter().filter(|(_, inode)| inode.derived.links == 0).map(|(&ino, _)| ino).collect();
        lost.sort_by_key(|ino| listed.contains(ino));
        for ino in lost {
            if inodes[&ino].derived.links == 0 && !(inodes[&ino].stored.links == 0 && self.orphans.remove(&ino)) {
                self.reconnect(ino, inodes, findings);
            }
        }
        for ino in self.orphans {
            findings.discard(Key::orphan(ino), format!("inode {} is listed as unlinked but is not", ino.0));
        }
        for (ino, link) in self.parents {
            findings.discard(Key::parent(ino, link), format!("inode {} has a parent that does not list it", ino.0));
        }
    }

    fn reconnect(&mut self, ino: Ino, inodes: &mut BTreeMap<Ino, Checked>, findings: &mut Findings) {
        let kind = inodes[&ino].derived.kind();
        let Some(root) = inodes.get_mut(&Ino::ROOT).map(|root| &mut root.derived) else { return };
        let link = Link { directory: Ino::ROOT, cookie: root.next_cookie };
        root.next_cookie += 1;
        root.links += u32::from(kind == FileType::Directory);
        let name = format!("lost+found.{}.{}", ino.0, link.cookie);
        let problem = format!("inode {} is in no directory; repairing names it /{name}", ino.0);
        findings.correct(&Item::Entry { link, ino, kind, name: name.into_bytes() }, problem);
        findings.losses.push(Loss::of(ino, "has lost its name, and gets this one"));
        findings.repairs.put(&Item::Parent(ino, link));
        self.parents.remove(&(ino, link));
        inodes.entry(ino).and_modify(|inode| inode.derived.links = if kind == FileType::Directory { 2 } else { 1 });
        self.walk(ino, inodes, findings);
    }
}
