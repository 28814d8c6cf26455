//! Visits whatever can be read of the metadata table, stepping over pages that are lost.

use std::ops::ControlFlow;

use crate::item::{Item, Key};
use crate::store::Store;

/// Keys differ within this many bytes: an inode number, a kind and one more number.
const KEY_BYTES: usize = 17;

fn last_key() -> Key {
    Key(vec![0xFF; KEY_BYTES])
}

/// A key as a number. Inode numbers have at most 56 bits, so it fits.
fn to_number(key: &[u8]) -> u128 {
    (1..KEY_BYTES).fold(0, |number, index| number << 8 | u128::from(key.get(index).copied().unwrap_or(0)))
}

/// Trailing zeros are left out, so that shorter keys with the same number are not passed over.
fn from_number(number: u128) -> Key {
    let mut bytes = [&[0][..], &number.to_be_bytes()].concat();
    while bytes.pop_if(|byte| *byte == 0).is_some() {}
    Key(bytes)
}

/// The first key after `failed` from which a scan gets anywhere.
fn resume_after(store: &Store, failed: u128) -> Option<u128> {
    let works = |number: u128| store.scan_bytes(from_number(number)..last_key(), |_, _| ControlFlow::Break(())).is_ok();
    let mut steps = (0..u128::BITS).step_by(2).map_while(|bits| failed.checked_add(1 << bits));
    let (mut bad, mut good) = (failed, steps.find(|&number| works(number))?);
    while good - bad > 1 {
        let middle = bad + (good - bad) / 2;
        if works(middle) { good = middle } else { bad = middle }
    }
    Some(good)
}

/// Returns how many stretches could not be read.
pub(super) fn visit_all(store: &Store, mut visit: impl FnMut(&[u8], &[u8])) -> u64 {
    let (mut gaps, mut next) = (0, Some(0));
    while let Some(mut reached) = next.take() {
        let scan = store.scan_bytes(from_number(reached)..last_key(), |key, value| {
            reached = to_number(key);
            visit(key, value);
            ControlFlow::Continue(())
        });
        if scan.is_err() {
            gaps += 1;
            next = resume_after(store, reached);
        }
    }
    gaps
}

/// Visits every item that can be read and understood, in key order. Returns how many stretches could not be read.
pub fn visit_items(store: &Store, mut visit: impl FnMut(Item)) -> u64 {
    visit_all(store, |key, value| Item::decode(key, value).into_iter().for_each(&mut visit))
}
