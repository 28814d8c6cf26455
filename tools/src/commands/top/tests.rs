use std::path::Path;
use std::time::Instant;

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use tactfs_fs::report::{Bucket, Latencies, Status};

use super::activity::History;
use super::page::Page;
use super::screen::View;
use crate::commands::status::sample;

fn at(uptime_s: f64, under_1_ms: u64, under_100_ms: u64) -> Status {
    let buckets = vec![Bucket { under_s: 0.001, count: under_1_ms }, Bucket { under_s: 0.1, count: under_100_ms }];
    let small_reads = Latencies { count: under_100_ms, sum_s: 0.002 * under_100_ms as f64, buckets };
    Status { uptime_s, small_reads, ..sample::status() }
}

fn text(history: &mut History, status: Status) -> String {
    let page = Page::new(Path::new("/m"), &history.add(status, None), Some(62));
    page.lines.iter().map(|line| format!("{line}\n")).collect()
}

#[test]
fn figures_are_of_the_time_between_samples_and_start_again_after_a_remount() {
    let (mut history, mut before, mut after) = (History::new("/m".into()), at(10.0, 0, 900), at(12.0, 90, 1000));
    (before.disks[0].read_bytes, after.disks[0].read_bytes) = (1_000_000, 9_000_000);
    (before.disks[0].busy_s.bulk, after.disks[0].busy_s.bulk, after.disks[0].busy_s.continuous) = (5.0, 6.0, 0.5);
    after.disks[1].busy_s.probe = 3.0;
    text(&mut history, before);
    let page = text(&mut history, after);
    assert!(page.contains("4.0         0.0   75%  █████░░░░░░░░░·····"), "{page}");
    assert!(page.contains("100%  ▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒\n") && page.contains("probe 50%"), "{page}");
    assert!(page.contains("50.0 a second, mean 2.0 ms; half under 1.0 ms, 99% under 100 ms"), "{page}");

    let page = text(&mut history, at(1.0, 5, 5));
    assert!(page.contains("none lately") && !page.contains("NaN") && page.contains("bulk 0%"), "{page}");
}

#[test]
fn any_size_and_scroll_can_be_drawn_and_refused_streams_come_first() {
    let mut status = sample::status();
    status.streams = (0..40).map(|number| sample::stream(&"/映画\u{301}\t".repeat(number), number != 30)).collect();
    status.streams[1].program = Some("\x1b[2J".repeat(9));
    let page = text(&mut History::new("/m".into()), status.clone());
    assert!(page.split_once("FILE\n").unwrap().1.starts_with("refused"), "{page}");
    assert!(!page.chars().any(|character| character.is_control() && character != '\n'));

    let activity = Some(Ok(History::new("/m".into()).add(status, None)));
    let mut view = View { directory: Path::new("/m"), activity, heard: Instant::now(), scroll: 0 };
    for (width, height) in [0, 1, 2, 17, 45, 80, 300].into_iter().flat_map(|width| [0, 1, 2, 9, 99].map(|h| (width, h)))
    {
        for scroll in [0, 20, usize::MAX] {
            (view.scroll, view.heard) = (scroll, Instant::now());
            Terminal::new(TestBackend::new(width, height)).unwrap().draw(|frame| view.draw(frame)).unwrap();
            assert!(view.scroll < page.lines().count());
        }
    }
}
