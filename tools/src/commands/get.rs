//! `tactfs get`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::io::Errno;
use tactfs_fs::Setting;

use super::set::{key_of, parse_key, resolve};
use crate::output::table;

/// The most that the kernel lists.
const NAMES_BYTES: usize = 64 << 10;

/// Show the settings of a file or a directory. `tactfs set --help` explains them.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tactfs get /srv/media/film.mkv\n  tactfs get /srv/media/film.mkv copies")]
pub struct Arguments {
    path: PathBuf,
    /// Print only the value of bitrate, class, copies or stripe
    #[arg(value_parser = parse_key)]
    key: Option<Setting>,
}

fn value_of(path: &Path, setting: Setting) -> io::Result<String> {
    let mut value = [0; 64];
    match rustix::fs::getxattr(path, setting.name(), &mut value) {
        Err(Errno::NODATA) => Ok("-".into()),
        length => Ok(String::from_utf8_lossy(&value[..length?]).into()),
    }
}

fn rows(path: &Path) -> io::Result<Vec<[String; 3]>> {
    let mut names = vec![0; NAMES_BYTES];
    let length = rustix::fs::listxattr(path, &mut names[..])?;
    let row = |setting: Setting| {
        let is_listed = names[..length].split(|&byte| byte == 0).any(|name| name == setting.name());
        Ok([key_of(setting), value_of(path, setting)?, if is_listed { "set" } else { "default" }.into()])
    };
    Setting::ALL.into_iter().map(row).collect()
}

pub fn run(Arguments { path, key }: &Arguments) -> Result<()> {
    let (resolved, out) = (resolve(path)?, &mut io::stdout().lock());
    let failure = || format!("cannot read the settings of {path:?}");
    Ok(match key {
        Some(setting) => writeln!(out, "{}", value_of(&resolved, *setting).with_context(failure)?),
        None => table::write(out, ["KEY", "VALUE", "SOURCE"], rows(&resolved).with_context(failure)?),
    }?)
}
