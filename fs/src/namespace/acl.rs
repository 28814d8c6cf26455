//! POSIX access control lists. The kernel enforces them; keeping them in step with the mode, and inheriting them, is ours.
//!
//! A list is stored as Linux passes it: a 4-byte version, then 8 bytes for each entry, of tag, permissions and ID.

use std::collections::BTreeMap;

use tactfs_layout::inode::Inode;

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

pub(crate) fn is_list(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

/// Where the entries that stand for the mode's owner, group and other bits have their permissions.
fn mode_entries(list: &[u8]) -> Option<[(usize, u32); 3]> {
    let entries = list.strip_prefix(&VERSION).filter(|entries| entries.len() % ENTRY_BYTES == 0)?;
    let find = |tag: u8| {
        let index = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0])?;
        Some(VERSION.len() + index * ENTRY_BYTES + 2)
    };
    Some([(find(OWNER)?, 6), (find(MASK).or(find(OWNING_GROUP))?, 3), (find(OTHERS)?, 0)])
}

/// The permission bits that a list implies, or `None` if it is malformed.
pub(crate) fn permissions(list: &[u8]) -> Option<u32> {
    Some(mode_entries(list)?.into_iter().map(|(at, shift)| u32::from(list[at] & 7) << shift).sum())
}

/// Whether a list says no more than the mode can.
pub(crate) fn is_trivial(list: &[u8]) -> bool {
    list.len() <= VERSION.len() + 3 * ENTRY_BYTES
}

pub(crate) fn with_mode(list: &[u8], mode: u32) -> Vec<u8> {
    let mut changed = list.to_vec();
    mode_entries(list).into_iter().flatten().for_each(|(at, shift)| changed[at] = (mode >> shift & 7) as u8);
    changed
}

/// Restricts a new inode's mode by its directory's default list, or else by the umask, and returns its own lists.
pub(crate) fn inherit(default: Option<&Vec<u8>>, inode: &mut Inode, umask: u32) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut lists = BTreeMap::new();
    inode.mode &= !(0o777 & default.and_then(|list| permissions(list)).map_or(umask, |allowed| !allowed));
    if let Some(list) = default {
        lists.extend((!is_trivial(list)).then(|| (ACCESS.to_vec(), with_mode(list, inode.mode))));
        lists.extend(inode.is_directory().then(|| (DEFAULT.to_vec(), list.clone())));
    }
    lists
}
