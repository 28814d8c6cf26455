//! `tactfs mkfs`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tactfs_layout::allocator::Allocator;
use tactfs_layout::calibration::{CURVE_POINTS, Calibration};
use tactfs_layout::device::Access;
use tactfs_layout::units::BLOCK;

use crate::images::NewImages;
use crate::{disks, text};

/// Measure disks and make an empty pool of them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs mkfs --size 4G a.img b.img")]
pub struct Arguments {
    /// Create image files that do not exist, with this size (K, M, G and T are powers of 1024)
    #[arg(long, value_parser = text::parse_size)]
    size: Option<u64>,
    /// How many copies of each file's data to keep
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    copies: u8,
    /// Destroy whatever the disks hold
    #[arg(long)]
    force: bool,
    /// Block devices or image files
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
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
    let copies = arguments.copies;
    ensure!(
        usize::from(copies) <= arguments.disks.len(),
        "two copies need two disks; name another, or leave out --copies"
    );
    let images = NewImages::for_missing(&arguments.disks, arguments.size)?;
    let measured = tactfs_mkfs::vet(disks::open(&arguments.disks, Access::ReadWrite)?, arguments.force)?;
    let rows = measured.iter().enumerate().map(|(number, (named, calibration))| {
        let name = text::printable(&named.path.to_string_lossy());
        [number.to_string(), text::size(named.device.size_bytes()), describe(calibration), name]
    });
    let rows = rows.collect();
    let pool = tactfs_mkfs::format(measured, copies).context("formatting failed")?;
    images.keep();

    let out = &mut io::stdout().lock();
    writeln!(
        out,
        "Pool {} has room for {}.\n",
        pool.uuid,
        text::size(Allocator::new(&pool).capacity(copies.into()) / u64::from(copies) * BLOCK)
    )?;
    text::write_table(out, ["DISK", "SIZE", "MEASURED", "PATH"], rows)?;
    let risk = match (copies, pool.members.len()) {
        (2, _) => "two copies: any one disk can die with nothing lost",
        (_, 1) => "one copy: if the disk dies, everything is lost",
        _ => {
            "one copy: if one disk dies, every film and large file loses parts, and that disk's small files are lost.\n\
              With --copies 2 nothing would be"
        }
    };
    Ok(writeln!(out, "\nData has {risk}. Keep a backup.")?)
}
