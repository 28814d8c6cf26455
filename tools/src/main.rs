//! The `tactfs` command.

mod commands;
mod daemon;
mod disk_profile;
mod disks;
mod images;
mod interrupt;
mod log;
mod mount_options;
mod progress;
mod salvage;
mod style;
mod text;
mod units;
mod workload;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

/// Pools disks so that video and audio play and record without a glitch.
#[derive(Parser)]
#[command(name = "tactfs", version)]
enum Command {
    Mkfs(commands::mkfs::Arguments),
    Mount(commands::mount::Arguments),
    Umount(commands::umount::Arguments),
    Wait(commands::wait::Arguments),
    Status(commands::status::Arguments),
    Inspect(commands::inspect::Arguments),
    Scrub(commands::scrub::Arguments),
    #[command(subcommand)]
    Disk(commands::disk::Action),
    Fsck(commands::fsck::Arguments),
    Model(commands::model::Arguments),
    Sim(commands::sim::Arguments),
    Plan(commands::plan::Arguments),
    Top(commands::top::Arguments),
    Metrics(commands::metrics::Arguments),
    Set(commands::set::Arguments),
    Get(commands::get::Arguments),
    Bench(commands::bench::Arguments),
    Demo(commands::demo::Arguments),
}

/// Through a link named `umount.fuse.tactfs`, the program is umount(8)'s helper.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    if arguments.first().is_some_and(|name| Path::new(name).ends_with("umount.fuse.tactfs")) {
        arguments.insert(1, "umount".into());
    }
    arguments
}

fn main() -> ExitCode {
    let arguments = arguments();
    let command = match Command::try_parse_from(&arguments) {
        Err(usage) if usage.use_stderr() && arguments.get(1).is_some_and(|command| command == "fsck") => {
            _ = usage.print();
            return commands::fsck::USAGE_ERROR.into();
        }
        parsed => parsed.unwrap_or_else(|usage| usage.exit()),
    };
    let outcome = match command {
        Command::Fsck(arguments) => return commands::fsck::run(&arguments),
        Command::Scrub(arguments) => commands::scrub::run(&arguments),
        Command::Disk(action) => commands::disk::run(&action),
        Command::Mkfs(arguments) => commands::mkfs::run(&arguments),
        Command::Mount(arguments) => commands::mount::run(&arguments),
        Command::Umount(arguments) => commands::umount::run(&arguments),
        Command::Wait(arguments) => commands::wait::run(&arguments),
        Command::Status(arguments) => commands::status::run(&arguments),
        Command::Inspect(arguments) => commands::inspect::run(&arguments),
        Command::Model(arguments) => commands::model::run(&arguments),
        Command::Sim(arguments) => commands::sim::run(&arguments),
        Command::Plan(arguments) => commands::plan::run(&arguments),
        Command::Top(arguments) => commands::top::run(&arguments),
        Command::Metrics(arguments) => commands::metrics::run(&arguments),
        Command::Set(arguments) => commands::set::run(&arguments),
        Command::Get(arguments) => commands::get::run(&arguments),
        Command::Bench(arguments) => commands::bench::run(&arguments),
        Command::Demo(arguments) => commands::demo::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads our output has seen enough.
        Err(error)
            if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("tactfs: {error:#}");
            ExitCode::FAILURE
        }
    }
}
