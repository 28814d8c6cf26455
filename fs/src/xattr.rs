//! Extended attributes.

use tactfs_layout::inode::Timestamp;
use tactfs_layout::item::{Item, Key, MAX_NAME_BYTES};
use tactfs_layout::units::Ino;

use crate::acl;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::settings::{self, Setting};
use crate::state::{State, Step};

const MAX_VALUE_BYTES: usize = 64 << 10;
/// The kernel cannot list more than 64 KiB of names; some is left for the settings.
const MAX_NAMES_BYTES: usize = 63 << 10;
const MAX_TOTAL_BYTES: usize = 1 << 20;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// Whether an attribute that is being set must exist already.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Expect {
    Either,
    Absent,
    Present,
}

impl Expect {
    fn check(self, is_present: bool) -> Result<()> {
        match (self, is_present) {
            (Self::Absent, true) => Err(Error::Exists),
            (Self::Present, false) => Err(Error::NoAttribute),
            _ => Ok(()),
        }
    }
}

impl State {
    /// Stores or deletes an attribute, with no checks.
    pub fn put_attribute(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Step<()> {
        let attributes = &mut self.nodes.head(ino)?.attributes;
        match value {
            Some(value) => {
                attributes.insert(name.to_vec(), value.to_vec());
                self.ledger.batch.put(&Item::Attribute { ino, name: name.to_vec(), value: value.to_vec() });
            }
            None => {
                attributes.remove(name);
                self.ledger.batch.delete(Key::attribute(ino, name));
            }
        }
        Ok(())
    }

    fn set_setting(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>, expect: Expect) -> Step<()> {
        let unknown = if value.is_some() { Error::Invalid("tactfs has no such attribute") } else { Error::NoAttribute };
        let setting = Setting::named(name).ok_or(unknown)?;
        let inode = &mut self.nodes.head(ino)?.inode;
        expect.check(setting.get(&inode.settings).is_some())?;
        let (before, is_file) = (inode.settings, inode.is_file());
        let mut after = before;
        setting.set(&mut after, value)?;
        if after.copies != before.copies && is_file {
            self.promise_copies(ino, after.copies.unwrap_or(self.pool.copies).into())?;
        }
        self.nodes.head(ino)?.inode.settings = after;
        if setting != Setting::Class && after != before && is_file {
            self.unsettle(ino);
        }
        Ok(())
    }

    fn set_plain(&mut self, ino: Ino, name: &[u8], mut value: Option<&[u8]>, expect: Expect) -> Step<()> {
        let node = self.nodes.head(ino)?;
        let is_acl = acl::is_list(name);
        // Removing a list that is not there is how programs make sure that there is none.
        if !is_acl {
            expect.check(node.attributes.contains_key(name))?;
        }
        if let Some(bytes) = value {
            let others = node.attributes.iter().filter(|(other, _)| *other != name);
            let sizes = others.map(|(name, value)| (name.len() + 1, value.len()));
            let (names, values) =
                sizes.fold((name.len() + 1, bytes.len()), |sum, size| (sum.0 + size.0, sum.1 + size.1));
            if names > MAX_NAMES_BYTES || names + values > MAX_TOTAL_BYTES {
                return Err(Error::NoSpace.into());
            }
            self.check_metadata_space()?;
        }
        if let Some(list) = value.filter(|_| is_acl) {
            let permissions = acl::permissions(list).ok_or(Error::Invalid("the access control list is malformed"))?;
            if name == acl::ACCESS {
                let inode = &mut self.nodes.head(ino)?.inode;
                inode.mode = inode.mode & !0o777 | permissions;
                value = value.filter(|list| !acl::is_trivial(list));
            }
        }
        self.put_attribute(ino, name, value)
    }
}

impl Engine {
    pub async fn get_attribute(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.step(|state| {
            let node = state.nodes.head(ino)?;
            let value = match Setting::named(name) {
                Some(setting) => setting.effective(&node.inode.settings, state.pool.copies).map(String::into_bytes),
                None => node.attributes.get(name).cloned(),
            };
            Ok(value.ok_or(Error::NoAttribute)?)
        })
        .await
    }

    /// A setting that has its default is not listed, so copies of a file carry only what its user chose.
    pub async fn list_attributes(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.step(|state| {
            let node = state.nodes.head(ino)?;
            let settings = Setting::ALL.into_iter().filter(|setting| setting.get(&node.inode.settings).is_some());
            Ok(node.attributes.keys().cloned().chain(settings.map(|setting| setting.name().to_vec())).collect())
        })
        .await
    }

    /// A `value` of `None` removes it.
    pub async fn set_attribute(&self, ino: Ino, name: &[u8], value: Option<&[u8]>, expect: Expect) -> Result<()> {
        if name.len() > MAX_NAME_BYTES || value.is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
            return Err(Error::Invalid("the attribute is too large"));
        }
        // The kernel checks no permission for other `system.` names, so anyone could set them on any file.
        if !acl::is_list(name) && !NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
            return Err(Error::Unsupported);
        }
        self.step_with_space(|state| {
            state.admit_change()?;
            if name.starts_with(settings::PREFIX) {
                state.set_setting(ino, name, value, expect)?;
            } else {
                state.set_plain(ino, name, value, expect)?;
            }
            state.nodes.head(ino)?.inode.changed = Timestamp::now();
            state.mark_changed(ino);
            Ok(())
        })
        .await
    }
}
