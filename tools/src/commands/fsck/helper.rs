//! `fsck.tactfs`, which fsck(8) runs.

use std::process::ExitCode;
use std::time::Duration;

use crate::disks;
use crate::disks::pool_name::PoolName;

/// Check a pool for fsck(8). One disk, tactfs:LABEL or tactfs:UUID stands for the whole pool.
///
/// A pool needs no check after a crash, so at boot this does nothing unless it is given -f.
#[derive(clap::Args)]
#[command(override_usage = "fsck.tactfs [OPTIONS] <DISK>...")]
#[command(after_help = "Example:\n  fsck -t tactfs -n /dev/sdb")]
pub struct Arguments {
    /// As at boot: succeed at once, unless -f is given. -p is the same
    #[arg(short = 'a', short_alias = 'p', action = clap::ArgAction::Count)]
    automatic: u8,
    /// Check even at boot
    #[arg(short = 'f', action = clap::ArgAction::Count)]
    forced: u8,
    /// The same as --repair
    #[arg(short = 'y', conflicts_with = "salvage")]
    yes: bool,
    /// Change nothing, which is the default
    #[arg(short = 'n', conflicts_with_all = ["yes", "repair"])]
    no: bool,
    /// What else fsck(8) may pass.
    #[arg(short = 'r', short_aliases = ['v', 'V'], hide = true, action = clap::ArgAction::Count)]
    ignored: u8,
    #[arg(short = 'C', hide = true, allow_negative_numbers = true)]
    ignored_progress: Option<i32>,
    #[command(flatten)]
    check: super::Arguments,
}

/// With `fsck.repair=yes` or `no` on the kernel's command line, systemd passes -y or -n at every boot, instead of -a.
fn is_boot_service(control_groups: &str) -> bool {
    control_groups.lines().filter_map(|line| line.rsplit('/').next()).any(|unit| unit.starts_with("systemd-fsck"))
}

pub fn run(Arguments { automatic, forced, yes, mut check, .. }: Arguments) -> ExitCode {
    let control_groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let is_boot = automatic > 0 || is_boot_service(&control_groups);
    if is_boot && forced == 0 {
        println!("A tactfs pool needs no check at boot; -f forces one.");
        return ExitCode::SUCCESS;
    }
    if let [source] = &mut check.disks[..] {
        *source = PoolName::of_source(source).to_word();
    }
    check.repair |= yes;
    check.patience = if is_boot { disks::DEFAULT_PATIENCE } else { Duration::ZERO };
    super::run(&check)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_systemds_own_check_counts_as_a_boot() {
        assert!(is_boot_service("0::/system.slice/system-systemd\\x2dfsck.slice/systemd-fsck@dev-sdb.service\n"));
        assert!(!is_boot_service("0::/user.slice/user-1000.slice/session-3.scope\n"));
    }
}
