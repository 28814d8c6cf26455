//! What udev asks of each disk that libblkid does not recognise.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;

use crate::disks::{pool_name, search};

/// Print a disk's pool as udev properties, or nothing if it belongs to none.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs identify /dev/sdb")]
pub struct Arguments {
    disk: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Some(superblock) = search::read_superblock(&arguments.disk)? else { return Ok(()) };
    let (uuid, out) = (superblock.pool.uuid, &mut io::stdout().lock());
    writeln!(out, "ID_FS_USAGE=filesystem\nID_FS_TYPE=tactfs\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
    // Any disk can be plugged in, and only a label that mkfs would take is safe in a property and in a link's name.
    if let Ok(label) = pool_name::parse_label(&superblock.pool.label) {
        writeln!(out, "ID_FS_LABEL={label}\nID_FS_LABEL_ENC={label}")?;
    }
    Ok(())
}
