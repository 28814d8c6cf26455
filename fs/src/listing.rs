//! Listing a directory, and finding a path to an inode.

use std::sync::Arc;

use tactfs_layout::inode::FileType;
use tactfs_layout::units::Ino;

use crate::attributes::Attributes;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::rename::MAX_DEPTH;
use crate::state::{State, Step, Stop};

#[derive(Clone, Debug)]
pub struct Listed {
    /// Listing from here gives the entries after this one, whatever has changed meanwhile.
    pub cookie: u64,
    pub name: Arc<[u8]>,
    pub ino: Ino,
    pub kind: FileType,
}

impl State {
    fn list(&mut self, directory: Ino, after: u64, limit: usize) -> Step<Vec<Listed>> {
        let parent = self.nodes.head(directory)?.parent();
        let dots = [(1, &b"."[..], directory), (2, b"..", parent)].into_iter().filter(|&(cookie, ..)| cookie > after);
        let dots = dots.map(|(cookie, name, ino)| Listed { cookie, name: name.into(), ino, kind: FileType::Directory });
        let entries = self.nodes.directory(directory)?.1.after(after);
        let entries = entries.map(|(cookie, entry)| Listed {
            cookie,
            name: entry.name.clone(),
            ino: entry.ino,
            kind: entry.kind,
        });
        Ok(dots.chain(entries).take(limit).collect())
    }
}

impl Engine {
    /// Up to `limit` entries after the cookie `after`; zero is the start. `.` and `..` come first.
    pub async fn list(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<Listed>> {
        self.step(|state| state.list(directory, after, limit)).await
    }

    /// As [`list`](Self::list), and holds each inode that can be read.
    pub async fn list_with_attributes(
        &self,
        directory: Ino,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(Listed, Option<Attributes>)>> {
        self.step(|state| {
            let listed = state.list(directory, after, limit)?;
            // Asking for all before waiting for one lets them load together.
            let loading = listed.iter().filter_map(|entry| match state.nodes.head(entry.ino) {
                Err(Stop::Wait(event)) => Some(event),
                _ => None,
            });
            if let Some(event) = loading.last() {
                return Err(Stop::Wait(event));
            }
            Ok(listed
                .into_iter()
                .map(|entry| (state.hold(entry.ino).ok(), entry))
                .map(|(held, entry)| (entry, held))
                .collect())
        })
        .await
    }

    /// One of the inode's paths, from the root of the pool.
    pub(crate) async fn path_of(&self, mut ino: Ino) -> Result<Vec<u8>> {
        let mut names: Vec<Arc<[u8]>> = Vec::new();
        for _ in 0..MAX_DEPTH {
            if ino == Ino::ROOT {
                return Ok(names
                    .iter()
                    .rev()
                    .flat_map(|name| std::iter::once(b'/').chain(name.iter().copied()))
                    .collect());
            }
            let (name, parent) = self
                .step(|state| {
                    let link = *state.nodes.head(ino)?.parents.first().ok_or(Error::NotFound)?;
                    let entry = state.nodes.directory(link.directory)?.1.at(link.cookie).ok_or(Error::NotFound)?;
                    Ok((entry.name.clone(), link.directory))
                })
                .await?;
            names.push(name);
            ino = parent;
        }
        Err(Error::NameTooLong)
    }
}
