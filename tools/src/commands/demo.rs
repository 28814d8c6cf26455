//! `tactfs demo`.

mod folder;
mod media;
mod pool;
mod server;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tactfs_fs::control::Request;
use tactfs_fs::report::Status;

use self::media::Media;
use self::pool::Pool;
use crate::output::escape::shell_word;
use crate::output::human;
use crate::workload::{self, Library, Load};
use crate::{daemon, interrupt};

const SECONDS: u32 = 18;
const GENERATED_CLIPS: usize = 12;
const BITS_PER_S: u64 = 25_000_000;
const SMALL_READS_PER_S: usize = 20;

/// Try tactfs on modelled disks in a temporary folder. Takes about half a minute.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tactfs demo\n  tactfs demo film.mkv song.flac")]
pub struct Arguments {
    /// Video or audio files to play instead of generated clips
    media: Vec<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if let Some(folder) = std::env::var_os(server::FOLDER_VARIABLE) {
        return server::run(Path::new(&folder));
    }
    let media = Media::open(&arguments.media)?;
    interrupt::catch()?;
    let mut pool = Pool::create()?;
    let directory = pool.mount_point();
    let load = Load {
        seconds: SECONDS,
        bits_per_s: BITS_PER_S,
        streams: if arguments.media.is_empty() { GENERATED_CLIPS } else { 0 },
        small_reads_per_s: SMALL_READS_PER_S,
        writers: 1,
        ..Load::default()
    };
    let scratch_bytes = load.scratch_bytes();
    let library = Library::plan(load, vec![directory.clone()]);
    let stored_bytes = library.size_bytes() + media.size_bytes();

    let out = &mut io::stdout();
    writeln!(out, "The disks are modelled: {} image files, slowed to the pace of 7200 rpm drives.\n", folder::DISKS)?;
    writeln!(out, "[1/3] Measuring and formatting the disks (about 8 s)")?;
    pool.format(stored_bytes + scratch_bytes)?;
    pool.mount_afresh()?;

    let what = match arguments.media.len() {
        0 => format!("{GENERATED_CLIPS} generated clips of {} Mbit/s", BITS_PER_S / 1_000_000),
        _ => "your media".into(),
    };
    writeln!(out, "[2/3] Storing {what} and some small files ({})", human::size(stored_bytes))?;
    let mut titles = media.store(&directory, out)?;
    library.store()?;
    titles.extend(library.titles());
    pool.mount_afresh()?;

    writeln!(out, "[3/3] Playing all at once from cold caches, beside a copy and small reads ({SECONDS} s)\n")?;
    workload::run(&library, &titles)?.write(out)?;
    let status: Status = daemon::ask(&directory, &Request::Status)?;
    writeln!(out, "glitches:    {} by tactfs's own count", status.glitches)?;
    writeln!(out, "\nA clean stream starts within 3 s and never stalls, with a buffer of only 2 s.")?;

    if out.is_terminal() {
        library.clear_scratch()?;
        suggest(out, &directory, &titles[0].path)?;
        while interrupt::check().is_ok() {
            std::thread::sleep(interrupt::POLL_INTERVAL);
        }
    }
    Ok(())
}

fn suggest(out: &mut impl Write, directory: &Path, title: &Path) -> Result<()> {
    let program = shell_word(&std::env::current_exe().context("cannot find this program")?);
    let (directory, title) = (shell_word(directory), shell_word(title));
    writeln!(out, "\nThe pool is still mounted. In another terminal, try:")?;
    writeln!(out, "  mpv {title}\n  {program} status {directory}\n  {program} inspect {title}")?;
    Ok(writeln!(out, "Ctrl-C unmounts it and removes everything in it.")?)
}
