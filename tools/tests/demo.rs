//! `tactfs demo`, as a newcomer runs it.
#![cfg(test)]

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

/// Under timeout(1), which passes signals on.
fn demo(temporary: &Path) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--kill-after=20", "180", env!("CARGO_BIN_EXE_tactfs"), "demo"]).env("TMPDIR", temporary);
    command
}

fn assert_nothing_is_left_in(temporary: &Path) {
    let mounts = tactfs_fs::mount_table::all().unwrap();
    assert!(!mounts.iter().any(|mount| mount.directory.starts_with(temporary)));
    assert_eq!(temporary.read_dir().unwrap().count(), 0);
}

#[test]
fn plays_generated_clips_and_cleans_up() {
    let temporary = tempfile::tempdir().unwrap();
    let output = demo(temporary.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    for expected in ["disks are modelled", "of 12 clean", "small reads: 360;", "copying in:", "glitches:"] {
        assert!(text.contains(expected), "{expected:?} is not in {text}");
    }
    assert_nothing_is_left_in(temporary.path());
}

#[test]
fn cleans_up_after_a_signal() {
    for (step, signal) in [("[1/3]", Signal::INT), ("[2/3]", Signal::TERM)] {
        let temporary = tempfile::tempdir().unwrap();
        let mut child = demo(temporary.path()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with(step)));
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert!(!child.wait().unwrap().success());
        assert_nothing_is_left_in(temporary.path());
    }
}

#[test]
fn names_a_file_that_it_cannot_play() {
    let temporary = tempfile::tempdir().unwrap();
    for (file, complaint) in [("absent.mkv", "cannot play"), ("src", "not a file"), ("Cargo.toml", "not media")] {
        let output = demo(temporary.path()).arg(file).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && error.contains(file) && error.contains(complaint), "{error}");
        assert_nothing_is_left_in(temporary.path());
    }
}
