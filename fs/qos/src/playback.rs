//! Tells a viewer from a copy by its pace, and gives its reads their deadlines.
//!
//! Positions are seconds of playback. The clock says when each is due. It only ever slides later: when the reader asks
//! late, because it paused, or when the answer comes late, which is a glitch. The reader's lead over the clock is what it
//! must have buffered. A viewer's lead levels off; a copy's grows without end.
//!
//! A cache that reads ahead is two pieces in front of its program, so its pace and lead are judged that far back.

use crate::queue::deadlines::TIGHT_S;

/// A reader that is further ahead than this needs no guarantee.
const RACING_LEAD_S: f64 = 8.0;
/// How much of a lead deadlines rely on. More may not exist: the viewer may have skipped ahead or sped up.
const TRUSTED_LEAD_S: f64 = 2.0;
/// Players fill a buffer before they start, so waiting for this much is start-up time, not a glitch.
const PRIMING_S: f64 = 1.0;
/// About one frame.
const GLITCH_S: f64 = 0.04;
const PACE_WINDOW_S: f64 = 2.0;
const MIN_PLAYING_SPEED: f64 = 0.2;
pub const MAX_PLAYING_SPEED: f64 = 2.2;

#[derive(Clone, Debug)]
pub struct Playback {
    /// When position zero is due.
    origin_s: f64,
    started_s: f64,
    start_position_s: f64,
    position_s: f64,
    /// Of a cache's read-ahead: how long the piece before the last plays, and the last.
    unread_pieces_s: [f64; 2],
    last_read_s: f64,
    window: Window,
    outstanding_reads: u32,
    paced: bool,
    consuming: bool,
    racing: bool,
}

/// A stretch of time over which the reader's pace is judged.
#[derive(Clone, Debug)]
struct Window {
    start_s: f64,
    advanced_s: f64,
    /// Time with a read outstanding, counted up to `counted_s`.
    waited_s: f64,
    counted_s: f64,
}

impl Window {
    fn new(now_s: f64) -> Self {
        Self { start_s: now_s, advanced_s: 0.0, waited_s: 0.0, counted_s: now_s }
    }
}

impl Playback {
    pub fn new(now_s: f64, position_s: f64) -> Self {
        Self {
            origin_s: now_s - position_s,
            started_s: now_s,
            start_position_s: position_s,
            position_s,
            unread_pieces_s: [0.0; 2],
            last_read_s: now_s,
            window: Window::new(now_s),
            outstanding_reads: 0,
            paced: false,
            consuming: false,
            racing: false,
        }
    }

    /// The reader has jumped, and whatever it had buffered is of no use to it.
    pub fn handle_seek(&mut self, now_s: f64, position_s: f64) {
        let Self { outstanding_reads, paced, .. } = *self;
        *self = Self { outstanding_reads, paced, ..Self::new(now_s, position_s) };
    }

    /// A stream that has been going without a guarantee may have nothing buffered, so it starts up again.
    pub fn handle_admission(&mut self) {
        if self.played_s() > PRIMING_S {
            self.start_position_s = self.position_s;
        }
    }

    pub fn handle_read(&mut self, now_s: f64, from_s: f64, to_s: f64) {
        self.advance(now_s, from_s, to_s, [0.0; 2]);
    }

    /// For a read that a cache makes when its program begins on the piece before.
    pub(crate) fn handle_read_ahead(&mut self, now_s: f64, from_s: f64, to_s: f64) {
        let (new_s, [_, last_s]) = (to_s - from_s.max(self.position_s), self.unread_pieces_s);
        self.advance(now_s, from_s, to_s, if new_s > 0.0 { [last_s, new_s] } else { self.unread_pieces_s });
    }

    /// How much of what has been asked for the program has yet to read.
    pub(crate) fn unread_s(&self) -> f64 {
        self.unread_pieces_s.iter().sum()
    }

    /// Where the program is.
    fn reached_s(&self) -> f64 {
        self.position_s - self.unread_s()
    }

    fn advance(&mut self, now_s: f64, from_s: f64, to_s: f64, unread_pieces_s: [f64; 2]) {
        self.count_waiting(now_s);
        self.outstanding_reads += 1;
        self.origin_s = self.origin_s.max(now_s - from_s.max(self.position_s));
        let (position_s, unread_s) = (self.position_s.max(to_s), unread_pieces_s.iter().sum::<f64>());
        let advanced_s = (position_s - unread_s - self.reached_s()).max(0.0);
        // A cache's request tells of what the program has done since the last; the program's own, of what it will do.
        let (past_s, coming_s) = if unread_s > 0.0 { (advanced_s, 0.0) } else { (0.0, advanced_s) };
        self.window.advanced_s += past_s;
        self.judge_pace(now_s, self.reached_s() + past_s);
        self.window.advanced_s += coming_s;
        (self.position_s, self.unread_pieces_s) = (position_s, unread_pieces_s);
        self.last_read_s = now_s;
        let lead_s = self.lead_s(now_s);
        if lead_s > RACING_LEAD_S && !self.paced {
            self.racing = true;
        } else if self.paced || lead_s < TRUSTED_LEAD_S {
            self.racing = false;
        }
    }

    /// Returns whether the answer to the read made at `asked_s` came too late.
    pub fn handle_reply(&mut self, now_s: f64, asked_s: f64, from_s: f64) -> bool {
        self.count_waiting(now_s);
        self.outstanding_reads = self.outstanding_reads.saturating_sub(1);
        let late_s = (now_s - (self.origin_s + from_s)).min(now_s - asked_s);
        self.origin_s += late_s.max(0.0);
        late_s > GLITCH_S && from_s >= self.start_position_s + PRIMING_S
    }

    fn count_waiting(&mut self, now_s: f64) {
        let since_s = std::mem::replace(&mut self.window.counted_s, now_s);
        self.window.waited_s += if self.outstanding_reads > 0 { now_s - since_s } else { 0.0 };
    }

    fn judge_pace(&mut self, now_s: f64, reached_s: f64) {
        let elapsed_s = now_s - self.window.start_s;
        if elapsed_s < PACE_WINDOW_S {
            return;
        }
        let slow = self.window.advanced_s <= MAX_PLAYING_SPEED * elapsed_s;
        self.consuming = self.window.advanced_s >= MIN_PLAYING_SPEED * elapsed_s;
        // A reader that is slow because it is kept waiting shows nothing of its own pace.
        if !slow || self.window.waited_s < elapsed_s / 2.0 {
            self.paced = slow;
        }
        if self.paced {
            self.origin_s = self.origin_s.min(now_s + RACING_LEAD_S / 2.0 - reached_s);
        }
        self.window = Window::new(now_s);
    }

    fn lead_s(&self, now_s: f64) -> f64 {
        self.origin_s + self.reached_s() - now_s
    }

    /// Whether the reader should hold a reservation.
    pub fn is_playing(&self) -> bool {
        !self.racing
    }

    /// Whether the reader has been seen to hold itself to about the speed of playback.
    pub fn is_paced(&self) -> bool {
        self.paced
    }

    /// Whether the reader has lately used a fair part of what playing takes.
    pub fn is_consuming(&self) -> bool {
        self.consuming
    }

    /// Whether the reader is so far ahead that what it asks for is beyond its reservation.
    pub fn is_far_ahead(&self) -> bool {
        self.lead_s(self.last_read_s) > RACING_LEAD_S
    }

    /// When a position is played, by the clock.
    pub fn due_s(&self, position_s: f64) -> f64 {
        self.origin_s + position_s
    }

    pub fn deadline_s(&self, position_s: f64) -> f64 {
        if position_s < self.start_position_s + PRIMING_S {
            // Wanted at once, but no glitch is at stake: this is served first, and still leaves slack for small reads.
            return self.last_read_s + TIGHT_S;
        }
        // The program may be waiting for the start of a cache's last piece, but not yet for the rest.
        let needed_s = self.position_s - self.unread_pieces_s[1];
        self.due_s(position_s).min(self.last_read_s + TRUSTED_LEAD_S + position_s - needed_s)
    }

    /// How much has been read since the start or the last seek, but no more than a viewer could have wanted by now.
    pub fn played_s(&self) -> f64 {
        (self.position_s - self.start_position_s).min(self.last_read_s - self.started_s + TRUSTED_LEAD_S)
    }

    pub fn is_waiting(&self) -> bool {
        self.outstanding_reads > 0
    }
}
