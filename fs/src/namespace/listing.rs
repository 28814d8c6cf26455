//! Listing a directory, and finding an inode's name.

use std::sync::Arc;

use tactfs_layout::inode::FileType;
use tactfs_layout::units::Ino;

use crate::error::Error;
use crate::inodes::{Entry, Inodes};
use crate::step::Step;

#[derive(Clone, Debug)]
pub struct Listed {
    /// Listing from here gives the entries after this one, whatever has changed meanwhile.
    pub cookie: u64,
    pub name: Arc<[u8]>,
    pub ino: Ino,
    pub kind: FileType,
}

pub(crate) fn list(inodes: &Inodes, directory: Ino, after: u64, limit: usize) -> Step<Vec<Listed>> {
    let pin = inodes.pin_directory(directory)?;
    let parent = inodes.node(pin.head()).parent();
    let dots = [(1, &b"."[..], directory), (2, b"..", parent)].into_iter().filter(|&(cookie, ..)| cookie > after);
    let dots = dots.map(|(cookie, name, ino)| Listed { cookie, name: name.into(), ino, kind: FileType::Directory });
    let listed =
        |(cookie, entry): (u64, &Entry)| Listed { cookie, name: entry.name.clone(), ino: entry.ino, kind: entry.kind };
    Ok(dots.chain(inodes.entries(pin).after(after).map(listed)).take(limit).collect())
}

/// One of an inode's names, and the directory that has it.
pub(crate) fn name_of(inodes: &Inodes, ino: Ino) -> Step<(Arc<[u8]>, Ino)> {
    let link = inodes.node(inodes.pin(ino)?).link().ok_or(Error::NotFound)?;
    let entry = inodes.entries(inodes.pin_directory(link.directory)?).at(link.cookie).ok_or(Error::NotFound)?;
    Ok((entry.name.clone(), link.directory))
}
