//! Whether a disk is an RBD image or an NBD export, through the kernel's clients or those that use FUSE.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::identity::identity;

const BLOCK_DRIVERS: [&str; 2] = ["nbd", "rbd"];
/// Of devices on devices, such as a cipher on a partition on a loop device.
const MAX_LAYERS: usize = 8;

pub(super) fn is_remote(path: &Path) -> bool {
    is_remote_within(path, MAX_LAYERS)
}

fn is_remote_within(path: &Path, layers: usize) -> bool {
    let Ok(disk) = identity(path) else { return false };
    let is_on_client = |table: Vec<u8>| is_on_client(&table, disk.device_numbers(), || is_alone(path));
    match disk.in_sysfs("") {
        Some(folder) => is_remote_block_device(&folder, layers),
        None => std::fs::read("/proc/self/mountinfo").is_ok_and(is_on_client),
    }
}

/// Whether a file is all that its filesystem has.
fn is_alone(path: &Path) -> bool {
    let Some(folder) = path.canonicalize().ok().and_then(|path| Some(path.parent()?.to_owned())) else { return false };
    let device = |folder: &Path| folder.metadata().ok().map(|found| found.dev());
    device(&folder) != device(&folder.join(".."))
        && folder.read_dir().is_ok_and(|entries| entries.flatten().take(2).count() == 1)
}

fn is_remote_block_device(folder: &Path, layers: usize) -> bool {
    let (Ok(folder), Some(layers)) = (folder.canonicalize(), layers.checked_sub(1)) else { return false };
    let disk = if folder.join("partition").exists() { folder.parent().unwrap_or(&folder) } else { &folder };
    let name = disk.file_name().unwrap_or_default().to_string_lossy();
    let image = std::fs::read_to_string(disk.join("loop/backing_file")).ok();
    let mut lower = disk.join("slaves").read_dir().into_iter().flatten().flatten();
    BLOCK_DRIVERS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit()))
        || image.is_some_and(|image| is_remote_within(image.trim_end_matches('\n').as_ref(), layers))
        || lower.any(|entry| is_remote_block_device(&entry.path(), layers))
}

/// A line has the device's numbers in its third field, and the type after a lone hyphen. nbdfuse gives its mount no
/// name, and is known by its having only one file.
fn is_on_client(table: &[u8], (major, minor): (u32, u32), is_alone: impl Fn() -> bool) -> bool {
    let (table, numbers) = (String::from_utf8_lossy(table), format!("{major}:{minor}"));
    let own = table.lines().find(|line| line.split(' ').nth(2) == Some(&numbers));
    match own.and_then(|line| line.split(' ').skip_while(|&field| field != "-").nth(1)) {
        Some("fuse.rbd-fuse" | "fuse.nbdfuse") => true,
        Some("fuse") => is_alone(),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_is_remote_only_on_a_clients_mount() {
        let table =
            b"1 0 0:50 / /a rw shared:1 - fuse.rbd-fuse rbd-fuse rw\n2 0 0:51 / /nbdfuse rw - fuse.mergerfs pool rw\n\
                      3 0 0:52 / /c rw - fuse /dev/fuse rw\n";
        let found = |is_alone| [50, 51, 52, 5].map(|minor| is_on_client(table, (0, minor), || is_alone));
        assert_eq!([true, false].map(found), [[true, false, true, false], [true, false, false, false]]);
    }

    #[test]
    fn a_block_device_is_remote_if_anything_below_it_is() {
        let root = tempfile::tempdir().unwrap();
        let at = |name: &str| root.path().join(name);
        for folder in ["rbd12/rbd12p1/partition", "nbd0", "sda", "dm-0/slaves", "dm-1/slaves", "dm-2/slaves"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        for (lower, upper) in [("rbd12/rbd12p1", "dm-0"), ("sda", "dm-1"), ("dm-2", "dm-2")] {
            std::os::unix::fs::symlink(at(lower), at(upper).join("slaves/lower")).unwrap();
        }
        let found = ["nbd0", "dm-0", "sda", "dm-1", "dm-2"].map(|name| is_remote_block_device(&at(name), MAX_LAYERS));
        assert_eq!(found, [true, true, false, false, false]);
    }
}
