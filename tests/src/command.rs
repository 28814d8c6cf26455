//! Runs programs, always under a time limit.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use crate::patience;

/// The folder of the build profile, such as `target/debug`.
pub(crate) fn build_directory() -> PathBuf {
    let program = env::current_exe().unwrap();
    program.ancestors().skip(1).find(|directory| !directory.ends_with("deps")).unwrap().to_owned()
}

pub fn tactfs_path() -> PathBuf {
    let path = build_directory().join("tactfs");
    assert!(path.exists(), "{path:?} is missing; run `cargo build` first, or use tests/run");
    path
}

/// A program that is killed at the time limit, and finds the `tactfs` under test on its PATH.
pub fn command(program: &str) -> Command {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let directories = tactfs_path().parent().map(Path::to_owned).into_iter().chain(env::split_paths(&inherited));
    let mut command = Command::new("timeout");
    command.args(["--verbose", "--kill-after=5", &patience::limit().as_secs().to_string(), program]);
    command.env("PATH", env::join_paths(directories).unwrap()).env("LC_ALL", "C").stdin(Stdio::null());
    command
}

pub fn tactfs(subcommand: &str) -> Command {
    let mut command = command("tactfs");
    command.arg(subcommand);
    command
}

/// A bash script that stops at its first failure, and says which line that was.
pub fn shell(directory: &Path, script: &str) -> Command {
    let mut command = command("bash");
    let script = format!("trap 'echo \"failed: $BASH_COMMAND\" >&2' ERR; cd \"$0\"\n{script}");
    command.args(["-Eeuo", "pipefail", "-c", &script]).arg(directory);
    command
}

pub trait Run {
    /// Returns the standard output.
    fn succeeds(&mut self) -> String;
    /// Expects an orderly failure, not a crash or a time-out, and returns the message.
    fn fails(&mut self) -> String;
}

impl Run for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        expect_exit(self, 0).0
    }

    #[track_caller]
    fn fails(&mut self) -> String {
        expect_exit(self, 1).1
    }
}

#[track_caller]
fn expect_exit(command: &mut Command, code: i32) -> (String, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let words: Vec<_> = command.get_args().collect();
    assert!(status.code() == Some(code), "expected exit code {code}, got {status} from {words:?}\n{stdout}{stderr}");
    (stdout, stderr)
}
