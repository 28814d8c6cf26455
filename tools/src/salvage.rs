//! Copies whatever can be read out of a pool, without mounting it.
//!
//! Only verified bytes are written. What cannot be read is left as a hole, and its file is named.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tactfs_layout::assembly::Assembly;
use tactfs_layout::check::Diagnosis;
use tactfs_layout::extent::Extent;
use tactfs_layout::inode::{FileType, Inode};
use tactfs_layout::item::Item;
use tactfs_layout::range_map::Span;
use tactfs_layout::units::{BLOCK, Ino};
use tactfs_layout::volume::{Unscheduled, Volume};

/// What the metadata has on one inode number. Its record may be among what is lost.
#[derive(Default)]
struct Found {
    inode: Option<Inode>,
    target: Vec<u8>,
    attributes: Vec<(Vec<u8>, Vec<u8>)>,
    entries: Vec<(Vec<u8>, Ino)>,
    extents: Vec<(u64, Extent)>,
    /// Mapped or preallocated.
    blocks: u64,
}

struct Copier<'a> {
    volume: &'a dyn Volume,
    found: BTreeMap<Ino, Found>,
    /// Where each inode that is not a directory went, for its other names.
    copied: HashMap<Ino, PathBuf>,
    incomplete: u64,
}

/// The copying goes on even if nobody reads about it.
fn tell(line: &str) {
    _ = writeln!(io::stdout(), "{line}");
}

/// Returns whether everything could be read.
pub fn copy_out(assembly: &Assembly, directory: &Path) -> Result<bool> {
    let mut found: BTreeMap<Ino, Found> = BTreeMap::new();
    let volume = Arc::new(Unscheduled::new(assembly.devices.clone()));
    let (gaps, is_made_up) = Diagnosis::visit_best(volume.clone(), assembly, |item| match item {
        Item::Inode(ino, inode) => found.entry(ino).or_default().inode = Some(inode),
        Item::Target(ino, target) => found.entry(ino).or_default().target = target,
        Item::Attribute { ino, name, value } => found.entry(ino).or_default().attributes.push((name, value)),
        Item::Entry { link, ino, name, .. } => found.entry(link.directory).or_default().entries.push((name, ino)),
        Item::Unwritten { ino, range } => found.entry(ino).or_default().blocks += (range.end - range.start) / BLOCK,
        Item::Extent { ino, offset, extent } => {
            let file = found.entry(ino).or_default();
            file.blocks += extent.span().div_ceil(BLOCK);
            file.extents.push((offset, extent));
        }
        _ => {}
    });
    found.retain(|_, found| found.inode.as_ref().is_none_or(|inode| inode.links > 0));

    ensure!(!found.is_empty(), "no commit of the metadata can be opened; check that all disks are named");
    // Private, because files get their owners and modes only once they are whole.
    let made = fs::DirBuilder::new().mode(0o700).create(directory);
    made.with_context(|| format!("cannot create {directory:?}; name a directory that does not exist yet"))?;
    if is_made_up {
        tell(
            "The last commit is not whole; using an earlier one for what it lacks. `tactfs fsck` says what that loses.",
        );
    }
    let mut copier = Copier { volume: &*volume, found, copied: HashMap::new(), incomplete: 0 };
    copier.copy_tree(Ino::ROOT, directory.to_owned());
    // A directory is nearly always older than what is in it, so in this order lost trees keep their shape.
    while let Some(&ino) = copier.found.keys().next() {
        copier.copy_tree(ino, directory.join(format!("lost+found.{}", ino.0)));
    }
    let (files, incomplete) = (copier.copied.len(), copier.incomplete);
    let synced = File::open(directory).and_then(|opened| rustix::fs::syncfs(opened).map_err(io::Error::from));
    synced.with_context(|| format!("the copies in {directory:?} may not be whole; salvage to another place"))?;
    tell(&format!(
        "Copied {files} files to {directory:?}. {incomplete} are incomplete; {gaps} parts of the metadata are lost."
    ));
    Ok(incomplete == 0 && gaps == 0 && !is_made_up)
}

impl Copier<'_> {
    fn copy_tree(&mut self, top: Ino, path: PathBuf) {
        let (mut pending, mut directories) = (vec![(top, path)], Vec::new());
        while let Some((ino, path)) = pending.pop() {
            let outcome = match (self.found.remove(&ino), self.copied.get(&ino)) {
                (None, Some(first)) => fs::hard_link(first, &path),
                (None, None) => Err(io::Error::other("its inode is lost")),
                (Some(found), _) if found.inode.as_ref().map_or(!found.entries.is_empty(), Inode::is_directory) => {
                    let made = if ino == Ino::ROOT { Ok(()) } else { fs::create_dir(&path) };
                    if made.is_ok() {
                        pending
                            .extend(found.entries.iter().map(|(name, ino)| (*ino, path.join(OsStr::from_bytes(name)))));
                        directories.extend((ino != Ino::ROOT).then_some((found, path.clone())));
                    }
                    made
                }
                (Some(found), _) => {
                    self.copied.insert(ino, path.clone());
                    self.copy_file(&found, &path)
                }
            };
            if let Err(error) = outcome {
                self.incomplete += 1;
                tell(&format!("{path:?}: {error}"));
            }
        }
        directories.iter().rev().for_each(|(found, path)| restore_attributes(found, path));
    }

    fn copy_file(&self, found: &Found, path: &Path) -> io::Result<()> {
        let mut lost_bytes = 0;
        match &found.inode {
            None if !found.target.is_empty() => std::os::unix::fs::symlink(OsStr::from_bytes(&found.target), path)?,
            Some(inode) if inode.kind() == FileType::Symlink && found.target.is_empty() => {
                return Err(io::Error::other("it is a symbolic link whose target is lost"));
            }
            Some(inode) if inode.kind() == FileType::Symlink => {
                std::os::unix::fs::symlink(OsStr::from_bytes(&found.target), path)?
            }
            Some(inode) if !inode.is_file() => {
                rustix::fs::mknodat(rustix::fs::CWD, path, inode.kind(), inode.mode.into(), inode.device.into())?;
            }
            inode => {
                let file = File::create_new(path)?;
                for (offset, extent) in &found.extents {
                    lost_bytes += self.copy_extent(&file, *offset, extent)?;
                }
                let inode = inode.as_ref().ok_or(io::Error::other("its record is lost, so it may lack parts"))?;
                lost_bytes += inode.blocks.saturating_sub(found.blocks) * BLOCK;
                file.set_len(inode.size)?;
            }
        }
        restore_attributes(found, path);
        if lost_bytes == 0 {
            Ok(())
        } else {
            Err(io::Error::other(format!("{lost_bytes} bytes are lost, and read as zeros")))
        }
    }

    /// Returns how many bytes no copy has.
    fn copy_extent(&self, file: &File, offset: u64, extent: &Extent) -> io::Result<u64> {
        let mut copies = extent.stored().filter_map(|run| self.volume.read(run).ok());
        if let Some(stored) = copies.find(|stored| extent.damage(stored).is_empty()) {
            return file
                .write_all_at(&stored[extent.skipped_bytes() as usize..][..extent.span() as usize], offset)
                .map(|()| 0);
        }
        let Some(halves) = extent.halves() else { return Ok(extent.span()) };
        halves.into_iter().map(|half| self.copy_extent(file, offset + half.start, &extent.part(half))).sum()
    }
}

/// As far as the user and the filesystem allow: the data is what matters.
fn restore_attributes(found: &Found, path: &Path) {
    let Some(inode) = &found.inode else { return };
    let is_owned = std::os::unix::fs::lchown(path, Some(inode.uid), Some(inode.gid)).is_ok();
    for (name, value) in &found.attributes {
        _ = rustix::fs::lsetxattr(path, OsStr::from_bytes(name), value, rustix::fs::XattrFlags::empty());
    }
    if inode.is_file() || inode.is_directory() {
        _ = File::open(path).and_then(|file| file.set_modified(inode.modified.into()));
        _ = fs::set_permissions(path, fs::Permissions::from_mode(inode.mode & if is_owned { 0o7777 } else { 0o777 }));
    }
}
