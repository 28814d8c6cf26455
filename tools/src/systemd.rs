//! Keeps a daemon serving for as long as systemd's other units may write to its pool.
//!
//! systemd orders a recorder against the mount, but knows nothing of the daemon behind it, unless it mounted the pool
//! itself. So a daemon leaves a login session, and wherever else it runs, it lets the others stop first.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// With time to close the pool, this is within the 90 s after which systemd kills.
const MAX_WAIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(300);
/// Between one job and the next, none runs.
const QUIET_POLLS: u32 = 2;

fn is_running() -> bool {
    Path::new("/run/systemd/system").exists()
}

fn control_group(pid: u32) -> Option<String> {
    let groups = fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?;
    groups.lines().find_map(|line| line.strip_prefix("0::")).map(String::from)
}

fn output_of(program: &str, arguments: &[&str]) -> Result<String, String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("{program}: {error}"))?;
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// Moves root's daemon from a user's session to a scope that no logout, suspension or shutdown stops or freezes.
/// The daemon then ends when its pool is unmounted.
pub fn leave_session() {
    let pid = std::process::id();
    let is_in_session = control_group(pid).is_some_and(|group| group.starts_with("/user.slice/"));
    if !(is_in_session && is_running() && rustix::process::geteuid().is_root()) {
        return;
    }
    let call = format!(
        "call --timeout=10 org.freedesktop.systemd1 /org/freedesktop/systemd1 org.freedesktop.systemd1.Manager \
         StartTransientUnit ssa(sv)a(sa(sv)) tactfs-{pid}.scope fail \
         3 PIDs au 1 {pid} DefaultDependencies b false CollectMode s inactive-or-failed 0"
    );
    if let Err(reason) = output_of("busctl", &call.split(' ').collect::<Vec<_>>()) {
        tracing::warn!(
            "the pool may be unmounted when this login session ends; mount it with `systemctl start`: {reason}"
        );
    }
}

/// At shutdown, returns once all else has stopped that can stop before this process. Otherwise returns at once.
pub fn let_others_stop(mut meanwhile: impl FnMut()) {
    let (give_up, mut quiet_polls) = (Instant::now() + MAX_WAIT, 0);
    while is_running() && quiet_polls < QUIET_POLLS && Instant::now() < give_up {
        let Ok(jobs) = output_of("systemctl", &["list-jobs", "--no-legend", "--full"]) else { return };
        let Some(stopping) = units_at_work_in_shutdown(&jobs) else { return };
        // Those of other pools wait too.
        let daemons = daemons();
        let groups: Vec<_> = daemons.iter().filter_map(|&pid| control_group(pid)).collect();
        let has_daemon = |unit: &&str| groups.iter().any(|group| group.split('/').any(|part| part == *unit));
        let is_quiet = stopping.iter().all(has_daemon) && !has_companions(&daemons);
        quiet_polls = if is_quiet { quiet_polls + 1 } else { 0 };
        meanwhile();
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// `None` unless the machine is shutting down. Each line has a job's number, unit, kind and state.
fn units_at_work_in_shutdown(jobs: &str) -> Option<Vec<&str>> {
    let jobs: Vec<Vec<&str>> = jobs.lines().map(|line| line.split_whitespace().collect()).collect();
    jobs.iter().any(|job| matches!(job[..], [_, "shutdown.target", "start", _])).then(|| {
        jobs.iter().filter_map(|job| if let [_, unit, _, "running"] = job[..] { Some(unit) } else { None }).collect()
    })
}

fn daemons() -> Vec<u32> {
    let is_daemon = |pid: &u32| {
        let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        let mut words = line.split(|&byte| byte == 0);
        words.next().is_some_and(|name| name.ends_with(b"tactfs")) && words.next() == Some(b"mount")
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let others = processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_daemon);
    others.chain([std::process::id()]).collect()
}

fn parent_of(pid: &u32) -> Option<u32> {
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
}

/// Whether this process's own unit has others that are still ending. The daemons' ancestors only wait for them.
fn has_companions(daemons: &[u32]) -> bool {
    let waiting: HashSet<u32> = daemons.iter().flat_map(|&pid| std::iter::successors(Some(pid), parent_of)).collect();
    let list = control_group(std::process::id()).map(|group| format!("/sys/fs/cgroup{group}/cgroup.procs"));
    let members = list.and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default();
    let is_companion = |pid: u32| !waiting.contains(&pid) && parent_of(&pid).is_some_and(|up| !daemons.contains(&up));
    members.lines().flat_map(str::parse).any(is_companion)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shutdown_is_waited_for_and_only_its_running_jobs() {
        let stop = "7  recorder.service  stop  running\n8  srv-media.mount  stop  waiting\n";
        assert_eq!(units_at_work_in_shutdown(stop), None);
        assert_eq!(units_at_work_in_shutdown("No jobs running."), None);
        let shutdown = format!("{stop}9  shutdown.target  start  waiting");
        assert_eq!(units_at_work_in_shutdown(&shutdown), Some(vec!["recorder.service"]));
    }
}
