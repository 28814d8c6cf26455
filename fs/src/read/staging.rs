//! How far ahead of its viewers each film is copied to the cache device. It does no I/O.
//!
//! A film that does not fit is copied in a few long spells, between which the disks can rest.

use std::ops::Range;

use tactfs_layout::units::{Ino, MIB};

/// A viewer who only looks in costs little wear, and a film is all there after a sixtieth of its length.
const FIRST_S: f64 = 120.0;
const GROWTH: f64 = 60.0;
/// Films take turns of this much.
const TURN_BYTES: u64 = 16 * MIB;

pub(crate) struct Viewer {
    pub ino: Ino,
    pub position: u64,
    pub size: u64,
    pub bytes_per_s: f64,
}

struct Stage {
    ino: Ino,
    /// Where its viewer was last.
    position: u64,
    /// From what has been requested to where this spell ends.
    left: Range<u64>,
    began_s: f64,
}

#[derive(Default)]
pub(crate) struct Stages(Vec<Stage>);

impl Stages {
    /// What to copy next. The cache keeps `room_bytes` ahead of each viewer.
    pub fn next_turns(&mut self, now_s: f64, viewers: &[Viewer], room_bytes: u64) -> Vec<(Ino, Range<u64>)> {
        let (mut former, mut turns) = (std::mem::take(&mut self.0), Vec::new());
        for &Viewer { ino, position, size, bytes_per_s } in viewers {
            let is_own = |stage: &Stage| {
                stage.ino == ino && (stage.position.saturating_sub(TURN_BYTES)..=stage.left.end).contains(&position)
            };
            let own = (0..former.len())
                .filter(|&at| is_own(&former[at]))
                .min_by_key(|&at| former[at].position.abs_diff(position));
            let Stage { left, began_s, .. } = own
                .map_or(Stage { ino, position, left: position..position, began_s: now_s }, |at| former.swap_remove(at));
            let furthest = size.min(position.saturating_add(room_bytes));
            let end = if furthest == size || position + room_bytes / 4 >= left.end {
                furthest
            } else {
                left.end.min(furthest)
            };
            let earned = position.saturating_add(((FIRST_S + GROWTH * (now_s - began_s)) * bytes_per_s) as u64);
            let start = left.start.max(position);
            let turn = start..end.min(earned).min(start + TURN_BYTES).max(start);
            self.0.push(Stage { ino, position, left: turn.end..end.max(turn.end), began_s });
            turns.extend((!turn.is_empty()).then_some((ino, turn)));
        }
        turns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: u64 = 3 * MIB;

    /// The seconds in which anything is copied for a viewer of two hours, and how far that has got.
    fn watch(seconds: u64, room_bytes: u64) -> (Vec<u64>, u64) {
        let (mut stages, mut busy, mut copied) = (Stages::default(), Vec::new(), 0);
        for second in 0..seconds {
            let viewer = [Viewer { ino: Ino(2), position: second * RATE, size: 7200 * RATE, bytes_per_s: RATE as f64 }];
            while let Some((_, turn)) = stages.next_turns(second as f64, &viewer, room_bytes).pop() {
                assert!(turn.start == copied && turn.end <= second * RATE + room_bytes);
                copied = turn.end;
                busy.push(second);
            }
        }
        busy.dedup();
        (busy, copied)
    }

    #[test]
    fn a_film_that_fits_is_there_within_two_minutes_and_a_short_look_costs_a_tenth_of_it() {
        let (busy, copied) = watch(7200, u64::MAX / 2);
        assert!(copied == 7200 * RATE && busy.last() < Some(&120));
        assert!(watch(10, u64::MAX / 2).1 < 720 * RATE);
    }

    #[test]
    fn a_film_that_does_not_fit_lets_the_disks_rest_for_three_quarters_of_what_does() {
        let (busy, copied) = watch(7200, 2400 * RATE);
        let rests = Vec::from_iter(busy.windows(2).map(|pair| pair[1] - pair[0]).filter(|&rest| rest > 1));
        assert!(copied == 7200 * RATE && rests.len() == 3 && rests[..2].iter().all(|&rest| rest > 1700), "{rests:?}");
    }
}
