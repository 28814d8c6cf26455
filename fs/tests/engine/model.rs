//! What a filesystem should hold, kept in plain maps.

use std::collections::BTreeMap;
use std::sync::Arc;

use pollster::block_on;
use tactfs_fs::{Engine, Error};
use tactfs_layout::inode::FileType;
use tactfs_layout::units::Ino;

use crate::world::read_all;

pub type Place = (Ino, String);

/// Cheap to clone.
#[derive(Clone, Default, PartialEq)]
pub struct Model {
    pub entries: BTreeMap<Place, Ino>,
    /// Whatever is entered and not here is a directory.
    pub files: BTreeMap<Ino, Arc<Vec<u8>>>,
}

impl Model {
    /// Reads everything, and checks the link counts on the way.
    pub fn of(engine: &Engine) -> Result<Self, Error> {
        let (mut model, mut pending) = (Self::default(), vec![Ino::ROOT]);
        while let Some(directory) = pending.pop() {
            for entry in block_on(engine.list(directory, 2, usize::MAX))? {
                model.entries.insert((directory, String::from_utf8(entry.name.to_vec()).unwrap()), entry.ino);
                if entry.kind == FileType::Directory {
                    pending.push(entry.ino);
                } else {
                    model.files.insert(entry.ino, Arc::new(read_all(engine, entry.ino)?));
                }
            }
        }
        for ino in model.entries.values().copied().chain([Ino::ROOT]) {
            let subdirectories = model.children(ino).filter(|child| !model.files.contains_key(child)).count();
            let links = if model.files.contains_key(&ino) { model.names_of(ino) } else { 2 + subdirectories };
            assert_eq!(block_on(engine.attributes(ino))?.inode.links as usize, links);
        }
        Ok(model)
    }

    pub fn directories(&self) -> Vec<Ino> {
        self.entries.values().copied().filter(|ino| !self.files.contains_key(ino)).chain([Ino::ROOT]).collect()
    }

    fn children(&self, directory: Ino) -> impl Iterator<Item = Ino> {
        self.entries.iter().filter(move |((parent, _), _)| *parent == directory).map(|(_, ino)| *ino)
    }

    fn names_of(&self, ino: Ino) -> usize {
        self.entries.values().filter(|other| **other == ino).count()
    }

    fn is_within(&self, ino: Ino, top: Ino) -> bool {
        ino == top || self.children(top).any(|child| self.is_within(ino, child))
    }

    pub fn bytes_mut(&mut self, ino: Ino) -> &mut Vec<u8> {
        Arc::make_mut(self.files.get_mut(&ino).unwrap())
    }

    pub fn remove(&mut self, place: &Place, expect_directory: bool) -> Result<(), Error> {
        let ino = *self.entries.get(place).ok_or(Error::NotFound)?;
        match (self.files.contains_key(&ino), expect_directory) {
            (true, true) => return Err(Error::NotDirectory),
            (false, false) => return Err(Error::IsDirectory),
            _ if self.children(ino).next().is_some() => return Err(Error::NotEmpty),
            _ => self.entries.remove(place),
        };
        if self.names_of(ino) == 0 {
            self.files.remove(&ino);
        }
        Ok(())
    }

    pub fn rename(&mut self, from: &Place, to: &Place, exchange: bool) -> Result<(), Error> {
        let into_itself = Error::Invalid("a directory cannot be moved into itself");
        let moved = *self.entries.get(from).ok_or(Error::NotFound)?;
        if self.is_within(to.0, moved) {
            return Err(into_itself);
        }
        match self.entries.get(to).copied() {
            None if exchange => return Err(Error::NotFound),
            Some(existing) if existing == moved => return Ok(()),
            Some(existing) if exchange && self.is_within(from.0, existing) => return Err(into_itself),
            Some(existing) if exchange => self.entries.insert(from.clone(), existing),
            Some(_) => self.remove(to, !self.files.contains_key(&moved)).map(|()| self.entries.remove(from))?,
            None => self.entries.remove(from),
        };
        self.entries.insert(to.clone(), moved);
        Ok(())
    }
}
