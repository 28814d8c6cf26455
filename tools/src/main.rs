//! The `tactfs` command.

mod background_work;
mod commands;
mod daemon;
mod disk_profile;
mod disks;
mod interrupt;
mod log;
mod memory_limit;
mod mount_options;
mod namespace;
mod output;
mod parse;
mod salvage;
mod systemd;
mod umount_hook;
mod workload;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::Path;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, Parser};

const MOUNT_HELPER: &str = "mount.tactfs";
const FSCK_HELPER: &str = "fsck.tactfs";
/// The links through which util-linux runs the program, and the command that each stands for.
const LINKS: [(&str, &str); 7] = [
    ("mkfs.tactfs", "mkfs"),
    (MOUNT_HELPER, MOUNT_HELPER),
    // The type in the mount table, by which a remount without fstab looks for its helper.
    ("mount.fuse.tactfs", MOUNT_HELPER),
    ("mount.fuseblk.tactfs", MOUNT_HELPER),
    ("umount.fuse.tactfs", "umount"),
    ("umount.fuseblk.tactfs", "umount"),
    (FSCK_HELPER, FSCK_HELPER),
];

/// Pools disks for video and audio, and reserves their time for whatever plays or records.
#[derive(Parser)]
#[command(name = "tactfs", bin_name = "tactfs", version)]
#[command(
    after_help = "Example:\n  tactfs mkfs --size 4G --copies 2 a.img b.img\n  mkdir pool\n  tactfs mount a.img b.img pool"
)]
enum Command {
    Mkfs(commands::mkfs::Arguments),
    Mount(commands::mount::Arguments),
    Umount(commands::umount::Arguments),
    Wait(commands::wait::Arguments),
    Status(commands::status::Arguments),
    Inspect(commands::inspect::Arguments),
    Scrub(commands::scrub::Arguments),
    Trim(commands::trim::Arguments),
    #[command(subcommand)]
    Disk(commands::disk::Action),
    Protect(commands::protect::Arguments),
    Fsck(commands::fsck::Arguments),
    Upgrade(commands::upgrade::Arguments),
    Model(commands::model::Arguments),
    Sim(commands::sim::Arguments),
    Plan(commands::plan::Arguments),
    Top(commands::top::Arguments),
    Metrics(commands::metrics::Arguments),
    Set(commands::set::Arguments),
    Get(commands::get::Arguments),
    Bench(commands::bench::Arguments),
    Demo(commands::demo::Arguments),
    #[command(name = MOUNT_HELPER, hide = true)]
    MountHelper(commands::mount_helper::Arguments),
    #[command(name = FSCK_HELPER, hide = true)]
    FsckHelper(commands::fsck::helper::Arguments),
    #[command(hide = true)]
    Identify(commands::identify::Arguments),
    #[command(hide = true)]
    Manuals(commands::manuals::Arguments),
}

fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let is_called = |link: &str| arguments.first().is_some_and(|name| Path::new(name).ends_with(link));
    if let Some((_, command)) = LINKS.into_iter().find(|(link, _)| is_called(link)) {
        arguments.insert(1, command.into());
    }
    arguments
}

/// clap repeats what was typed as it is.
fn made_printable(mut usage: clap::Error) -> clap::Error {
    for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg, ContextKind::InvalidSubcommand] {
        if let Some(ContextValue::String(typed)) = usage.get(kind) {
            usage.insert(kind, ContextValue::String(output::escape::printable(typed)));
        }
    }
    usage
}

fn main() -> ExitCode {
    let arguments = arguments();
    let command = match Command::try_parse_from(&arguments).map_err(made_printable) {
        Err(usage)
            if usage.use_stderr() && arguments.get(1).is_some_and(|name| name == "fsck" || name == FSCK_HELPER) =>
        {
            _ = usage.print();
            return commands::fsck::USAGE_ERROR.into();
        }
        parsed => parsed.unwrap_or_else(|usage| usage.exit()),
    };
    let outcome = match command {
        Command::Fsck(arguments) => return commands::fsck::run(&arguments),
        Command::FsckHelper(arguments) => return commands::fsck::helper::run(arguments),
        Command::MountHelper(arguments) => return commands::mount_helper::run(&arguments),
        Command::Manuals(arguments) => {
            commands::manuals::run(&arguments, &Command::command(), &[MOUNT_HELPER, FSCK_HELPER])
        }
        Command::Identify(arguments) => commands::identify::run(&arguments),
        Command::Upgrade(arguments) => commands::upgrade::run(&arguments),
        Command::Scrub(arguments) => commands::scrub::run(&arguments),
        Command::Trim(arguments) => commands::trim::run(&arguments),
        Command::Protect(arguments) => commands::protect::run(&arguments),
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

#[cfg(test)]
mod tests {
    use super::*;

    fn lacking_an_example(command: &clap::Command) -> Vec<String> {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let own = (!help.contains("Example")).then(|| command.get_name().to_owned());
        own.into_iter().chain(command.get_subcommands().flat_map(lacking_an_example)).collect()
    }

    #[test]
    fn every_help_has_an_example() {
        Command::command().debug_assert();
        assert_eq!(lacking_an_example(&Command::command()), [""; 0]);
    }
}
