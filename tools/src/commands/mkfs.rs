//! `tactfs mkfs`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tactfs_layout::allocator::Allocator;
use tactfs_layout::calibration::{CURVE_POINTS, Calibration};
use tactfs_layout::device::Access;
use tactfs_layout::units::BLOCK;

use crate::{disks, text};

/// Measure disks and make an empty pool of them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs mkfs --size 4G a.img b.img")]
pub struct Arguments {
    /// Create image files that do not exist, with this size (K, M, G and T are powers of 1024)
    #[arg(long, value_parser = text::parse_size)]
    size: Option<u64>,
    /// How many copies of each file's data to keep
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=1))]
    copies: u8,
    /// Destroy whatever the disks hold
    #[arg(long)]
    force: bool,
    /// Block devices or image files
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
}

/// Images made by this run, which a failed run removes.
struct NewImages<'a>(Vec<&'a Path>);

impl Drop for NewImages<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

impl<'a> NewImages<'a> {
    fn create(&mut self, path: &'a Path, size: Option<u64>) -> Result<()> {
        let Some(size) = size else {
            bail!("{path:?} does not exist; check the name, or give --size to create an image")
        };
        let absolute = std::path::absolute(path)?;
        let directory = absolute.parent().unwrap_or(&absolute);
        if absolute.starts_with("/dev") && !absolute.starts_with("/dev/shm") {
            bail!("{path:?} does not exist, and /dev is no place for an image; check the name");
        }
        let mut create = || {
            // Whoever can read an image can read every file in the pool.
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
            self.0.push(path);
            file.set_len(size)?;
            fs::File::open(directory)?.sync_all()
        };
        create().with_context(|| format!("cannot create {path:?}"))
    }
}

fn describe(calibration: &Calibration) -> String {
    let Calibration { rotation_s, seek_s, bytes_per_s, .. } = calibration;
    let last = CURVE_POINTS - 1;
    if !calibration.is_rotational() {
        return format!("no seek cost, {:.0} MB/s", bytes_per_s[0] / 1e6);
    }
    format!(
        "about {:.0} rpm, seeks {:.1} to {:.1} ms, {:.0} to {:.0} MB/s",
        (0.6 / rotation_s).round() * 100.0,
        seek_s[0] * 1e3,
        seek_s[last] * 1e3,
        bytes_per_s[0] / 1e6,
        bytes_per_s[last] / 1e6
    )
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut images = NewImages(Vec::new());
    for path in &arguments.disks {
        if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            images.create(path, arguments.size)?;
        }
    }
    let measured = tactfs_mkfs::vet(disks::open(&arguments.disks, Access::ReadWrite)?, arguments.force)?;
    let rows = measured.iter().enumerate().map(|(number, (named, calibration))| {
        let name = text::printable(&named.path.to_string_lossy());
        [number.to_string(), text::size(named.device.size_bytes()), describe(calibration), name]
    });
    let rows = rows.collect();
    let pool = tactfs_mkfs::format(measured).context("formatting failed")?;
    images.0.clear();

    let out = &mut io::stdout().lock();
    writeln!(out, "Pool {} has room for {}.\n", pool.uuid, text::size(Allocator::new(&pool).capacity() * BLOCK))?;
    text::write_table(out, ["DISK", "SIZE", "MEASURED", "PATH"], rows)?;
    let risk = match pool.members.len() {
        1 => "if the disk dies, everything is lost",
        _ => "if one disk dies, every film and large file loses parts, and that disk's small files are lost",
    };
    Ok(writeln!(out, "\nData has one copy: {risk}. Keep a backup.")?)
}
