//! `tactfs mkfs`.

mod lists;

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tactfs_layout::allocator::{Allocator, BLOCKS_PER_METADATA_BLOCK};
use tactfs_layout::calibration::{CURVE_POINTS, Calibration};
use tactfs_layout::device::{Access, identity};
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::BLOCK;
use tactfs_mkfs::Design;

use self::lists::DiskLists;
use crate::disks;
use crate::disks::new_images::NewImages;
use crate::disks::pool_name::{self, PoolName};
use crate::output::{escape, human, table};
use crate::parse;

/// Measure disks and make an empty pool of them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs mkfs --size 4G a.img b.img\n  \
                        tactfs mkfs --label media --copies 2 /dev/sdb /dev/sdc --metadata /dev/nvme0n1 /dev/nvme1n1")]
pub struct Arguments {
    /// Create image files that do not exist, with this size (K, M, G and T are powers of 1024)
    #[arg(long, value_parser = parse::binary_size)]
    size: Option<u64>,
    /// How many copies of each file's data to keep
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    copies: u8,
    /// Destroy whatever the disks hold
    #[arg(long)]
    force: bool,
    /// A name by which to mount the pool, as tactfs:LABEL
    #[arg(short = 'L', long, value_parser = pool_name::parse_label)]
    label: Option<String>,
    #[command(flatten)]
    disks: DiskLists,
}

/// Whether most reads of it would meet a hole, and so no disk.
fn is_sparse_image(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.is_file() && found.blocks() * 512 < found.len() / 2)
}

fn describe(calibration: &Calibration, is_sparse: bool) -> String {
    let Calibration { rotation_s, seek_s, bytes_per_s, .. } = calibration;
    let last = CURVE_POINTS - 1;
    if !calibration.is_rotational() {
        let figures = format!("no seek cost, {:.0} MB/s", bytes_per_s[0] / 1e6);
        return match (is_sparse, f64::from(bytes_per_s[0]) >= tactfs_mkfs::MOST_FLAT_BYTES_PER_S) {
            (true, _) => format!("nothing (sparse); assumed: {figures}"),
            (false, true) => format!("{figures} or more"),
            (false, false) => figures,
        };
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
    let (copies, lists) = (arguments.copies, &arguments.disks);
    lists.check()?;
    ensure!(
        usize::from(copies) <= lists.data.len(),
        "two copies need two disks for data; name another, or leave out --copies"
    );
    let paths = [&lists.data[..], &lists.metadata].concat();
    let images = NewImages::for_missing(&paths, arguments.size)?;
    let measured = tactfs_mkfs::vet(disks::open(&paths, Access::ReadWrite)?, arguments.force)?;
    lists.check_intent(&measured)?;
    let rows = measured.iter().enumerate().map(|(number, (named, calibration))| {
        let name = escape::printable(&named.path.to_string_lossy());
        [
            number.to_string(),
            human::size(named.device.size_bytes()),
            describe(calibration, is_sparse_image(&named.path)),
            name,
        ]
    });
    let rows = rows.collect();
    let label = arguments.label.clone().unwrap_or_default();
    let pool = tactfs_mkfs::format_as(measured, Design { label, copies, metadata_disks: lists.metadata.len() })
        .context("formatting failed")?;
    images.keep();

    let out = &mut io::stdout().lock();
    writeln!(
        out,
        "Pool {} has room for {}.\n",
        pool.uuid,
        human::size(Allocator::new(&pool).capacity(copies.into()) / u64::from(copies) * BLOCK)
    )?;
    table::write(out, ["DISK", "SIZE", "MEASURED", "PATH"], rows)?;
    let risk = match (copies, lists.data.len()) {
        (2, _) => "two copies: any one disk can die with nothing lost",
        (_, 1) => "one copy: if the disk dies, everything is lost",
        _ => {
            "one copy: if one disk dies, every film and large file loses parts, and that disk's small files are lost.\n\
              With --copies 2 nothing would be"
        }
    };
    writeln!(out, "\nData has {risk}. Keep a backup.")?;
    write_metadata_risk(out, &pool)?;
    let source = fstab_field(&source_of(&pool, &paths)?);
    Ok(writeln!(
        out,
        "\nTo mount it at boot, put in /etc/fstab:\n{source}  /srv/media  tactfs  allow_other,nofail  0  0"
    )?)
}

fn write_metadata_risk(out: &mut impl Write, pool: &Pool) -> io::Result<()> {
    let holders = pool.disks().enumerate().filter(|(_, (_, member))| member.holds_metadata);
    let (own, shared): (Vec<_>, Vec<_>) = holders.partition(|(_, (_, member))| !member.holds_data);
    match (&own[..], &shared[..]) {
        ([(one, _)], []) => writeln!(
            out,
            "Metadata is on disk {one} alone: if that disk dies, EVERY file is lost.\n\
             A second metadata disk prevents that, and `tactfs disk add --metadata` can add one later."
        ),
        ([(one, _)], [(other, _)]) => writeln!(
            out,
            "Metadata is read from disk {one}. So that this disk too can die, a second copy is written to disk {other};\n\
             a second metadata disk would take that over."
        ),
        ([(one, _), (other, _)], _) => writeln!(out, "Metadata is on disks {one} and {other}: either can die."),
        _ => Ok(()),
    }?;
    let data_blocks: u64 = pool.disks().filter(|(_, member)| member.holds_data).map(|(_, member)| member.blocks).sum();
    let advised_blocks = data_blocks / BLOCKS_PER_METADATA_BLOCK;
    own.iter().filter(|(_, (_, member))| member.blocks < advised_blocks).try_for_each(|(number, _)| {
        let advised = human::size(advised_blocks * BLOCK);
        writeln!(
            out,
            "Disk {number} is under the advised {advised}. Once it is full, more metadata goes to the data disks."
        )
    })
}

/// Images are found only beside one that is named. Its plain path also has systemd mount its filesystem first.
fn source_of(pool: &Pool, paths: &[PathBuf]) -> Result<PathBuf> {
    Ok(match paths.iter().find(|path| identity(path).is_ok_and(|disk| !disk.is_block_device())) {
        Some(image) => std::path::absolute(image)?,
        None if pool.label.is_empty() => PoolName::Tag(pool.uuid.to_string()).to_word(),
        None => PoolName::Tag(pool.label.clone()).to_word(),
    })
}

/// fstab takes any byte as a backslash and three octal digits.
fn fstab_field(word: &Path) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'\\';
    let escape = |&byte: &u8| if is_plain(byte) { char::from(byte).into() } else { format!("\\{byte:03o}") };
    word.as_os_str().as_encoded_bytes().iter().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_holes_nor_the_cap_pass_for_a_measurement() {
        let mut image = tempfile::NamedTempFile::new().unwrap();
        let noise: Vec<u8> = std::iter::repeat_with(rand::random).take(1 << 16).collect();
        image.write_all(&noise).and_then(|()| image.as_file().sync_all()).unwrap();
        let said = |image: &Path, rate| describe(&Calibration::flat(1e-4, rate), is_sparse_image(image));
        assert_eq!(said(image.path(), 5e8), "no seek cost, 500 MB/s");
        assert_eq!(said(image.path(), 2e9), "no seek cost, 2000 MB/s or more");
        image.as_file().set_len(1 << 30).unwrap();
        assert_eq!(said(image.path(), 2e9), "nothing (sparse); assumed: no seek cost, 2000 MB/s");
    }
}
