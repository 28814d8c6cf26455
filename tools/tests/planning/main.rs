//! `tactfs model`, `sim` and `plan`, as far as they need no mount.
#![cfg(test)]

mod model;
mod plan;
mod profiles;
mod sim;

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn tactfs_in(folder: &Path, words: &str) -> Output {
    let mut command = Command::new("timeout");
    command.args(["300", env!("CARGO_BIN_EXE_tactfs")]).args(words.split_whitespace()).current_dir(folder);
    command.output().unwrap()
}

#[track_caller]
fn text_in(folder: &Path, words: &str) -> String {
    let output = tactfs_in(folder, words);
    assert!(output.status.success(), "{words}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn text(words: &str) -> String {
    text_in(Path::new("/"), words)
}

#[track_caller]
fn json(words: &str) -> Value {
    serde_json::from_str(&text(&format!("{words} --json"))).unwrap()
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Expects an orderly failure with no output but the complaint.
#[track_caller]
fn assert_refused_in(folder: &Path, words: &str, complaint: &str) {
    let output = tactfs_in(folder, words);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(), "{words}: {output:?}");
    assert!(message.contains(complaint) && !message.contains("NaN"), "{words}: {message}");
}

/// Each case is the rest of the command, and a part of the complaint.
#[track_caller]
fn assert_all_refused(start: &str, cases: &[(&str, &str)]) {
    for (rest, complaint) in cases {
        assert_refused_in(Path::new("/"), &format!("{start} {rest}"), complaint);
    }
}

/// No option may take a value that is no number, or is beyond all reason.
#[track_caller]
fn assert_senseless_values_refused(start: &str, options: &str) {
    for option in options.split(' ') {
        for value in ["nan", "inf", "-1", "1e30", "five", ""] {
            assert_refused_in(
                Path::new("/"),
                &format!("{start} --{option}={value}"),
                &format!("invalid value '{value}' for '--{option}"),
            );
        }
    }
}
