//! Runs other programs, with a bound on how long they may take.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::interrupt;

const TIMEOUT: Duration = Duration::from_secs(300);
/// Between asking a program to end and killing it.
const GRACE: Duration = Duration::from_secs(30);

/// Returns what `command` printed. It is expected to take about `seconds`, and an interruption ends it.
pub fn run(command: &mut Command, seconds: u64) -> Result<String> {
    interrupt::check()?;
    supervise(command, TIMEOUT + Duration::from_secs(seconds), || interrupt::check().is_err())
}

/// For what attaches or detaches something: cut short, it would leave us not knowing what to clean up.
pub fn run_to_end(command: &mut Command) -> Result<String> {
    supervise(command, TIMEOUT, || false)
}

fn supervise(command: &mut Command, timeout: Duration, is_unwanted: impl Fn() -> bool) -> Result<String> {
    // Files cannot fill up as pipes do, nor be held open to our cost by a daemon.
    let (output, errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(errors.try_clone()?).process_group(0);
    let mut child = command.spawn().with_context(|| format!("cannot run {command:?}"))?;
    let (started, mut asked_to_end) = (Instant::now(), None::<Instant>);
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if asked_to_end.is_some_and(|asked| asked.elapsed() > GRACE) {
            child.kill()?;
            bail!("{command:?} hung");
        } else if asked_to_end.is_none() && (started.elapsed() > timeout || is_unwanted()) {
            kill_process(Pid::from_child(&child), Signal::TERM)?;
            asked_to_end = Some(Instant::now());
        }
        std::thread::sleep(interrupt::POLL_INTERVAL);
    };
    let text_of = |mut file: std::fs::File| -> Result<String> {
        let mut bytes = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).trim().into())
    };
    ensure!(status.success(), "{command:?} failed after {:.0?}: {}", started.elapsed(), text_of(errors)?);
    text_of(output)
}
