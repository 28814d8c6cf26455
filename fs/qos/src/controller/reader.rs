//! Follows one handle's reads, in up to four runs at once.
//!
//! A player goes back and forth between tracks that lie apart, and a file server puts all its clients on one handle. So
//! a jump starts a run of its own, and was a seek only if the reader does not come back.

use std::ops::Range;

use super::course::Course;
use super::run::{Need, Run, Visit};
use crate::playback::Playback;

const MAX_RUNS: usize = 4;
/// A run is over when the others have gone on without it for this long.
const ABANDONED_S: f64 = 3.0;
/// A player may look about this often for the place to which it seeks. Any more, and it is no longer playing.
const MAX_JUMPS: u32 = 24;
/// Runs that are no further apart find in memory what the first has fetched.
const SHARED_S: f64 = 10.0;

struct Followed {
    run: Run,
    /// Whether the reader has come back to it from another.
    is_interleaved: bool,
    /// It seems to have been left for good, so nothing is reserved or fetched for it.
    is_left: bool,
}

#[derive(Default)]
pub(super) struct Reader {
    /// The latest is last.
    runs: Vec<Followed>,
    runs_begun: u64,
    /// Since a run was last more than a probe.
    jumps: u32,
}

impl Reader {
    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|followed| !followed.is_left).map(|followed| &followed.run)
    }

    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut Run> {
        self.runs.iter_mut().map(|followed| &mut followed.run)
    }

    pub fn latest(&self) -> Option<&Run> {
        self.runs.last().map(|followed| &followed.run)
    }

    pub fn latest_mut(&mut self) -> Option<&mut Run> {
        self.runs_mut().last()
    }

    /// The run that stands for the handle: of those that surely play, the one that has read most.
    pub fn leader(&self) -> Option<&Run> {
        let is_certain = |run: &Run| run.playback.as_ref().map(|playback| !playback.is_doubtful());
        self.runs().max_by_key(|run| (run.is_playing(), is_certain(run), run.bytes()))
    }

    pub fn playback(&self) -> Option<&Playback> {
        self.leader()?.playback.as_ref()
    }

    /// Of the leader, and of the other runs that it keeps up in parts of the file which share nothing with that.
    pub fn speed_in_all(&self, course: Course<'_>) -> f64 {
        let kept_up = self.runs.iter().filter(|followed| followed.is_interleaved && !followed.is_left);
        let others = kept_up.map(|followed| &followed.run).filter(|run| run.is_playing() && run.is_paced());
        let (mut counted_s, mut speed) = (Vec::new(), 0.0);
        for (run, playback) in
            self.leader().into_iter().chain(others).filter_map(|run| Some((run, run.playback.as_ref()?)))
        {
            let at_s = course.time_at(run.position());
            let is_apart = counted_s.iter().all(|other_s: &f64| (at_s - other_s).abs() > SHARED_S * playback.speed());
            if is_apart && (counted_s.is_empty() || !playback.is_doubtful()) {
                counted_s.push(at_s);
                speed += playback.speed();
            }
        }
        speed
    }

    pub fn has_read(&self) -> bool {
        !self.runs.is_empty()
    }

    pub fn position(&self) -> u64 {
        self.leader().map_or(0, Run::position)
    }

    pub fn last_read_s(&self) -> f64 {
        self.latest().map_or(0.0, |run| run.last_read_s)
    }

    pub fn has_lookahead(&self) -> bool {
        self.runs().any(Run::has_lookahead)
    }

    pub fn need(&self, range: &Range<u64>) -> Need {
        self.runs().map(|run| run.need(range)).max().unwrap_or(Need::None)
    }

    pub fn is_playing(&self) -> bool {
        self.runs().any(Run::is_playing)
    }

    pub fn is_paced(&self) -> bool {
        self.runs().any(Run::is_paced)
    }

    pub fn is_waiting(&self) -> bool {
        self.runs().any(|run| run.playback.as_ref().is_some_and(Playback::is_waiting))
    }

    pub fn is_consuming(&self) -> bool {
        self.playback().is_some_and(Playback::is_consuming)
    }

    pub fn is_copying(&self) -> bool {
        self.runs().any(Run::is_copying)
    }

    fn nearest(&self, read: &Range<u64>, course: Option<Course<'_>>) -> Option<usize> {
        let near = self.runs.iter().enumerate().filter(|(_, followed)| followed.run.is_near(read, course));
        near.min_by_key(|(_, followed)| followed.run.position().abs_diff(read.start)).map(|(index, _)| index)
    }

    /// How far a read is from the run that it belongs to, if it belongs to one.
    pub fn distance(&self, read: &Range<u64>, course: Option<Course<'_>>) -> Option<u64> {
        self.nearest(read, course).map(|index| self.runs[index].run.position().abs_diff(read.start))
    }

    /// Whether a read is of nothing but what its run has passed.
    pub fn has_passed(&self, read: &Range<u64>, course: Option<Course<'_>>) -> bool {
        self.nearest(read, course).is_some_and(|index| read.end <= self.runs[index].run.position())
    }

    /// What was requested from `offset` on must be requested again.
    pub fn replan_from(&mut self, offset: u64) {
        self.runs_mut().for_each(|run| run.replan_from(offset));
    }

    /// Returns what had been requested ahead.
    pub fn give_up_lookahead(&mut self) -> Vec<Range<u64>> {
        let ahead = self.runs().map(Run::ahead).collect();
        self.replan_from(0);
        ahead
    }

    /// What it has requested as bulk is raised to its new class by being requested again.
    pub fn handle_admission(&mut self) {
        self.replan_from(0);
        self.runs_mut().filter_map(|run| run.playback.as_mut()).for_each(Playback::handle_admission);
    }

    /// The reader of the file that follows this one's, which ends at `joint_s`.
    pub fn into_next_file(mut self, joint_s: f64) -> Self {
        let (leader, copied_bytes) = (self.leader().map(|run| run.number), self.leader().map_or(0, Run::copied_bytes));
        let playback = self.runs_mut().find(|run| Some(run.number) == leader).and_then(|run| run.playback.take());
        let mut next = Self::default();
        next.begin_run(0, playback);
        next.runs_mut().for_each(|run| run.copied_before_bytes = copied_bytes);
        next.runs_mut().filter_map(|run| run.playback.as_mut()).for_each(|playback| playback.handle_next_file(joint_s));
        next
    }

    fn begin_run(&mut self, start: u64, playback: Option<Playback>) {
        self.runs_begun += 1;
        let run = Run::new(self.runs_begun, start, playback);
        self.runs.push(Followed { run, is_interleaved: false, is_left: false });
    }

    /// Only a proven viewer keeps its stream across a jump. A prober or a seeder starts afresh each time.
    fn handle_jump(&mut self, Visit { now_s, read, course, is_continuous, .. }: Visit<'_>) {
        self.jumps = self.jumps.saturating_add(1);
        let is_kept = |playback: &&Playback| (playback.is_paced() && self.jumps <= MAX_JUMPS) || is_continuous;
        let playback = self.playback().filter(is_kept).zip(course);
        let playback = playback.map(|(playback, course)| playback.after_seek(now_s, course.time_at(read.start)));
        self.begin_run(read.start, playback);
    }

    /// Makes the read's run the latest. Returns what had been requested for the runs that the reader has left.
    pub fn handle_read(&mut self, visit: Visit<'_>) -> Vec<Range<u64>> {
        match self.nearest(visit.read, visit.course) {
            Some(index) if index + 1 == self.runs.len() => {}
            Some(index) => {
                let run = self.runs.remove(index).run;
                self.runs.push(Followed { run, is_interleaved: true, is_left: false });
            }
            None => self.handle_jump(visit),
        }
        let Some((latest, others)) = self.runs.split_last_mut() else { return Vec::new() };
        latest.run.handle_read(visit);
        let has_settled = latest.run.is_more_than_a_probe();
        self.jumps = if has_settled { 0 } else { self.jumps };

        let excess =
            (others.len() >= MAX_RUNS).then(|| others.iter().min_by_key(|other| other.run.is_more_than_a_probe()));
        let excess = excess.flatten().map(|followed| followed.run.number);
        let is_over = |run: &Run| {
            let is_waiting = run.playback.as_ref().is_some_and(Playback::is_waiting);
            Some(run.number) == excess || (visit.now_s > run.last_read_s + ABANDONED_S && !is_waiting)
        };
        let mut given_up = Vec::new();
        for Followed { run, is_interleaved, is_left } in others.iter_mut().filter(|other| !other.is_left) {
            // A look at an index or a subtitle does not cost a viewer what has been fetched for it.
            *is_left = is_over(run) || (!*is_interleaved && (has_settled || !run.is_paced()));
            if *is_left {
                given_up.extend(run.has_lookahead().then(|| run.ahead()));
                run.replan_from(0);
            }
        }
        self.runs.retain(|followed| !is_over(&followed.run));
        given_up
    }
}

#[cfg(test)]
mod tests;
