//! `tactfs top`.

mod activity;
mod grid;
mod page;
mod screen;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;

use self::activity::{History, INTERVAL};
use self::page::Page;
use crate::daemon;
use crate::output::terminal;

/// Watch a mounted pool: what each disk's time goes to, and how each stream is doing.
///
/// The arrow and page keys scroll, and q quits. Into a pipe or a file it prints one second's figures, and ends.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs top /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let directory = daemon::mount_of(&arguments.directory)?.0.directory;
    let mut history = History::new(directory.clone());
    // A pool that does not answer at all is an error, and leaves the terminal alone.
    history.sample()?;
    if terminal::is_screen(&io::stdout()) {
        return screen::run(&directory, history);
    }
    std::thread::sleep(INTERVAL);
    let page = Page::new(&directory, &history.sample()?, None);
    let out = &mut io::stdout().lock();
    Ok(page.lines.iter().try_for_each(|line| writeln!(out, "{}", line.to_string().trim_end()))?)
}
