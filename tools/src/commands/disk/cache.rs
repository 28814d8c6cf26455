//! Adding and removing the cache of a mounted pool.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use tactfs_fs::control::Request;
use tactfs_fs::report::Report;
use tactfs_layout::cache::Header;
use tactfs_layout::device::{Access, identity};

use super::new_disk::{NewDisk, check_outside};
use crate::disks::new_images::NewImages;
use crate::disks::resizing::Resizing;
use crate::output::human;
use crate::{daemon, disks};

pub fn add(directory: &Path, Report { status, .. }: &Report, new: &NewDisk, daily_bytes: Option<u64>) -> Result<()> {
    let (paths, pool) = (std::slice::from_ref(&new.path), status.uuid.parse()?);
    if let Some(number) = disks::number_in(status, &new.path) {
        bail!("{:?} is disk {number} of the pool; a cache needs a device or a file of its own", new.path);
    }
    let name = disks::cache::lasting_name(&new.path)?;
    daemon::ask::<()>(directory, &Request::CheckNewCache { path: name.clone().into() })?;
    let size = new.size.as_ref().map(|size| size.for_images(paths, new.force)).transpose()?;
    let images = NewImages::for_missing(paths, size)?;
    check_outside(directory, &new.path)?;
    let mut opened = disks::open(paths, Access::ReadWrite)?;
    NewDisk::check_expendable(directory, status, &opened)?;
    let was_own = opened.iter().all(|named| Header::read(&*named.device).is_some_and(|header| header.pool == pool));
    let resizing = Resizing::preview(&mut opened, size.filter(|_| new.force));
    let measured = tactfs_mkfs::vet(opened, new.force || was_own)?;
    measured.iter().try_for_each(|(named, speed)| disks::cache::check_speed(&named.path, speed, new.force))?;
    // The daemon opens it for itself, and needs the lock.
    let header =
        disks::cache::format(&resizing.apply(measured)?.pop().context("no cache was given")?, pool, daily_bytes)?;
    daemon::ask::<()>(directory, &Request::AddCache { path: name.into() })?;
    images.keep();
    let daily = human::size(header.daily_bytes);
    Ok(writeln!(io::stdout(), "Done. The cache is filled in idle time, and is given at most {daily} a day.")?)
}

/// Whether `word` stands for the pool's cache.
pub fn is_named(report: &Report, word: &Path) -> bool {
    let is_same = |own: &Path| {
        std::path::absolute(word).is_ok_and(|word| word == own)
            || identity(word).is_ok_and(|given| identity(own).is_ok_and(|own| own == given))
    };
    let is_keyword = word == Path::new("cache") && disks::number_in(&report.status, word).is_none();
    is_keyword || report.cache.as_ref().is_some_and(|cache| is_same(&cache.name.to_path()))
}

pub fn remove(directory: &Path) -> Result<()> {
    daemon::ask::<()>(directory, &Request::RemoveCache)?;
    Ok(writeln!(
        io::stdout(),
        "Done. The pool has no cache. The device still holds copies of files, until it is erased."
    )?)
}
