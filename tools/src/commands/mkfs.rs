//! `tactfs mkfs`.

mod enclosures;
mod lists;
mod risks;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tactfs_layout::allocator::Allocator;
use tactfs_layout::calibration::{CURVE_POINTS, Calibration};
use tactfs_layout::device::{Access, identity};
use tactfs_layout::superblock::{CacheMark, MAX_DISK_BYTES_WITH_THREE_MIRRORS, Pool};
use tactfs_layout::units::BLOCK;
use tactfs_mkfs::{Design, Protection};

use self::lists::DiskLists;
use crate::disks;
use crate::disks::image_size::ImageSize;
use crate::disks::new_images::NewImages;
use crate::disks::pool_name::{self, PoolName};
use crate::disks::resizing::Resizing;
use crate::output::{escape, human, table};
use crate::parse;

/// Measure disks and make an empty pool of them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs mkfs --size 4G a.img b.img\n  \
                        tactfs mkfs --parity 1 /dev/sd[b-e] --cache /dev/nvme0n1\n  \
                        tactfs mkfs --parity 1 --enclosure /dev/sdd,/dev/sde /dev/sd[b-e]\n  \
                        tactfs mkfs --label media --copies 2 /dev/sdb /dev/sdc --metadata /dev/nvme0n1 /dev/nvme1n1")]
pub struct Arguments {
    /// The size of image files that do not exist, and with --force of those that do (K, M, G and T are powers of 1024)
    #[arg(long, allow_hyphen_values = true, value_parser = ImageSize::parse)]
    size: Option<ImageSize>,
    /// How many copies of each file's data to keep
    #[arg(long, default_value_t = 1, value_parser = parse::one_to(3))]
    copies: u8,
    /// Keep parity, so that this many disks can die with nothing lost
    #[arg(long, conflicts_with = "copies", value_parser = parse::one_to(2))]
    parity: Option<u8>,
    /// Disks that can fail together, and so count as one for copies and parity. Give it once for each such set
    #[arg(long, value_name = "DISK,DISK...")]
    enclosure: Vec<OsString>,
    /// A device or a file on an SSD, which gets copies of the metadata, of small files and of what is played
    #[arg(long, value_name = "SSD")]
    cache: Option<PathBuf>,
    /// How much may be written to the cache in a day [default: a third of its size, and at least 32G]
    #[arg(long, value_name = "SIZE", requires = "cache", allow_hyphen_values = true, value_parser = disks::cache::parse_daily_writes)]
    cache_writes: Option<u64>,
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
    let basis = if *calibration == tactfs_mkfs::assumed() { "nothing (unwritten); assumed: " } else { "" };
    format!(
        "{basis}about {:.0} rpm, seeks {:.1} to {:.1} ms, {:.0} to {:.0} MB/s",
        (0.6 / rotation_s).round() * 100.0,
        seek_s[0] * 1e3,
        seek_s[last] * 1e3,
        bytes_per_s[0] / 1e6,
        bytes_per_s[last] / 1e6
    )
}

fn describe_remote(Calibration { seek_s, bytes_per_s, .. }: &Calibration) -> String {
    let [first, last] = [0, CURVE_POINTS - 1].map(|zone| format!("{:.0}", bytes_per_s[zone] / 1e6));
    let rates = if first == last { first } else { format!("{first} to {last}") };
    format!("over a network, {:.0} small reads a second, {rates} MB/s", 1.0 / seek_s[0].max(1e-6))
}

/// Refuses a pool that could not keep what it promises.
fn check(pool: &Pool, paths: &[PathBuf]) -> Result<()> {
    let (domains, has_enclosures) = (pool.data_domains(), !pool.enclosures.is_empty());
    let counted = if has_enclosures {
        format!(", and an enclosure counts as one, so there are {domains}")
    } else {
        String::new()
    };
    let (needed, copies) = (usize::from(pool.parity) + 2, pool.copies);
    ensure!(
        pool.parity == 0 || domains >= needed,
        "--parity {} needs {needed} disks for data{counted}; name more, or keep whole copies with --copies",
        pool.parity
    );
    let count = if copies == 2 { "two" } else { "three" };
    ensure!(
        domains >= copies.into(),
        "{count} copies need {count} disks for data{counted}; name another, or leave out --copies"
    );
    if let Some(disk) = pool.oversized_disk() {
        bail!(
            "{:?} is too large: with --copies 3 or --parity 2, a disk must be under {}; give a smaller partition of it",
            paths[disk.index()],
            human::size(MAX_DISK_BYTES_WITH_THREE_MIRRORS)
        );
    }
    Ok(())
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let lists = &arguments.disks.without_own_partitions()?;
    lists.check()?;
    let paths = [&lists.data[..], &lists.metadata].concat();
    let enclosures = enclosures::parse(&arguments.enclosure, &paths)?;
    let with_cache = [&paths[..], arguments.cache.as_slice()].concat();
    let size = arguments.size.as_ref().map(|size| size.for_images(&with_cache, arguments.force)).transpose()?;
    let images = NewImages::for_missing(&with_cache, size)?;
    let cache_name = arguments.cache.as_deref().map(disks::cache::lasting_name).transpose()?;
    let mut opened = disks::open(&with_cache, Access::ReadWrite)?;
    ensure!(opened.len() == with_cache.len(), "the cache is a part of one of the disks; name another");
    let cache = opened.split_off(paths.len());
    let resizing = Resizing::preview(&mut opened, size.filter(|_| arguments.force));
    let sizes: Vec<u64> = opened.iter().map(|named| named.device.size_bytes()).collect();
    let label = arguments.label.clone().unwrap_or_default();
    let design = Design { label, copies: arguments.copies, metadata_disks: lists.metadata.len() };
    let mut pool = tactfs_mkfs::plan(&sizes, design, &Protection { parity: arguments.parity.unwrap_or(0), enclosures });
    check(&pool, &paths)?;
    let cache = if cache.is_empty() { None } else { tactfs_mkfs::vet(cache, arguments.force)?.pop() };
    cache.iter().try_for_each(|(named, speed)| disks::cache::check_speed(&named.path, speed, arguments.force))?;
    let measured = tactfs_mkfs::vet(opened, arguments.force)?;
    lists.check_intent(&measured)?;
    let mut measured = resizing.apply(measured)?;
    tactfs_mkfs::measure_remote(&mut measured).context("measuring failed")?;
    let has_assumed = measured.iter().any(|(_, calibration)| *calibration == tactfs_mkfs::assumed());
    let rows = measured.iter().enumerate().map(|(number, (named, calibration))| {
        let name = escape::printable(&named.path.to_string_lossy());
        [
            number.to_string(),
            human::size(named.device.size_bytes()),
            match named.device.shape().is_remote {
                true => describe_remote(calibration),
                false => describe(calibration, is_sparse_image(&named.path)),
            },
            name,
        ]
    });
    let rows = rows.collect();
    let header = cache.map(|cache| disks::cache::format(&cache, pool.uuid, arguments.cache_writes)).transpose()?;
    pool.cache = header.as_ref().zip(cache_name).map(|(header, path)| CacheMark { uuid: header.uuid, path });
    let pool = tactfs_mkfs::write_pool(measured, pool).context("formatting failed")?;
    images.keep();

    let out = &mut io::stdout().lock();
    writeln!(
        out,
        "Pool {} has room for {}.\n",
        pool.uuid,
        human::size(Allocator::new(&pool).capacity_for_files() * BLOCK)
    )?;
    table::write(out, ["DISK", "SIZE", "MEASURED", "PATH"], rows)?;
    if let Some((header, CacheMark { path, .. })) = header.zip(pool.cache.as_ref()) {
        let (size, daily) = (human::size(header.blocks * BLOCK), human::size(header.daily_bytes));
        let name = escape::printable(&path.to_string_lossy());
        writeln!(out, "\nIts cache has {size}, and is given at most {daily} a day: {name}")?;
    }
    if has_assumed {
        writeln!(
            out,
            "\nA disk that says it rotates, but answers for unwritten blocks without seeking, cannot be measured.\n\
             If it is solid-state, write 0 to its /sys/block/NAME/queue/rotational, and format again."
        )?;
    }
    risks::write(out, &pool)?;
    let source = fstab_field(&source_of(&pool, &paths)?);
    Ok(writeln!(
        out,
        "\nTo mount it at boot, put in /etc/fstab:\n{source}  /srv/media  tactfs  allow_other,nofail  0  0"
    )?)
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
