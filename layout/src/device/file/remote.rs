//! Whether a disk is an RBD image or an NBD export, through the kernel's clients or those that use FUSE.

use std::path::Path;

use super::identity::{Identity, identity};

const BLOCK_DRIVERS: [&str; 2] = ["nbd", "rbd"];
const FUSE_CLIENTS: [&str; 2] = ["nbdfuse", "rbd-fuse"];
/// Of devices on devices, such as a cipher on a partition on a loop device.
const MAX_LAYERS: usize = 8;

pub(super) fn is_remote(disk: Identity) -> bool {
    is_remote_within(disk, MAX_LAYERS)
}

fn is_remote_within(disk: Identity, layers: usize) -> bool {
    match disk.in_sysfs("") {
        Some(folder) => is_remote_block_device(&folder, layers),
        None => std::fs::read("/proc/self/mountinfo").is_ok_and(|table| is_on_client(&table, disk.device_numbers())),
    }
}

fn is_remote_block_device(folder: &Path, layers: usize) -> bool {
    let (Ok(folder), Some(layers)) = (folder.canonicalize(), layers.checked_sub(1)) else { return false };
    let disk = if folder.join("partition").exists() { folder.parent().unwrap_or(&folder) } else { &folder };
    let name = disk.file_name().unwrap_or_default().to_string_lossy();
    let image = std::fs::read_to_string(disk.join("loop/backing_file")).ok();
    let mut lower = disk.join("slaves").read_dir().into_iter().flatten().flatten();
    BLOCK_DRIVERS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit()))
        || image
            .and_then(|image| identity(image.trim_end_matches('\n').as_ref()).ok())
            .is_some_and(|image| is_remote_within(image, layers))
        || lower.any(|entry| is_remote_block_device(&entry.path(), layers))
}

/// A line has the device's numbers in its third field, and the type and the source after a lone hyphen.
fn is_on_client(table: &[u8], (major, minor): (u32, u32)) -> bool {
    let (table, numbers) = (String::from_utf8_lossy(table), format!("{major}:{minor}"));
    let own = table.lines().filter(|line| line.split(' ').nth(2) == Some(&numbers));
    let mut names = own.flat_map(|line| line.split(' ').skip_while(|&field| field != "-").skip(1).take(2));
    names.any(|name| FUSE_CLIENTS.contains(&name.strip_prefix("fuse.").unwrap_or(name)))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_is_remote_only_on_a_clients_mount() {
        let table =
            b"1 0 0:50 / /a rw shared:1 - fuse.nbdfuse nbdfuse rw\n2 0 0:51 / /nbdfuse rw - fuse.mergerfs pool rw\n\
                      3 0 0:52 / /c rw - fuse rbd-fuse rw\n";
        assert_eq!([50, 51, 52, 5].map(|minor| is_on_client(table, (0, minor))), [true, false, true, false]);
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
