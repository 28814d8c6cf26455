//! Bytes to write, and checks on what is read back.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn write_durably(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// Changes a disk behind its pool's back.
pub fn overwrite(disk: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(disk).unwrap().write_all_at(bytes, offset).unwrap();
}

/// Unlike `assert_eq!`, does not print megabytes.
#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    let actual = fs::read(path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"));
    assert_eq!(actual.len(), expected.len(), "the length of {path:?}");
    let first_difference = || actual.iter().zip(expected).position(|(left, right)| left != right);
    assert!(actual == expected, "{path:?} differs at byte {:?}", first_difference());
}
