//! Keeps the page on a terminal.
//!
//! The daemon and the keyboard each have a thread, so neither a daemon that hangs nor a terminal that has gone can keep
//! the program from ending.

use std::io;
use std::mem::ManuallyDrop;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::Frame;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::{cursor, execute};
use ratatui::style::{Color, Style};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Wrap};

use super::activity::{Activity, History, INTERVAL};
use super::page::Page;
use crate::interrupt;
use crate::output::{escape, terminal};

const FIRST_INTERVAL: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(3);

enum News {
    Pool(Box<Result<Activity>>),
    Terminal(io::Result<Event>),
}

pub(super) struct View<'a> {
    pub directory: &'a Path,
    pub activity: Option<Result<Activity>>,
    pub heard: Instant,
    /// The first line that is shown.
    pub scroll: usize,
}

impl View<'_> {
    pub fn draw(&mut self, frame: &mut Frame<'_>) {
        let area = frame.area();
        let activity = match &self.activity {
            Some(Ok(activity)) if self.heard.elapsed() < PATIENCE => activity,
            None if self.heard.elapsed() < PATIENCE => return,
            other => {
                let cause = match other {
                    Some(Err(error)) => escape::printable(&format!("{error:#}")),
                    _ => format!("its daemon has not answered for {} s", self.heard.elapsed().as_secs()),
                };
                let lines =
                    vec![Line::styled("Waiting for the pool; q quits.", terminal::tint(Color::Red)), cause.into()];
                return frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: true }), area);
            }
        };
        let Page { lines, stream_heading } = Page::new(self.directory, activity, Some(area.width.into()));
        // The last row is the footer's, if another is left for the page.
        let rows = usize::from(area.height).saturating_sub(1).max(1);
        self.scroll = self.scroll.min(lines.len().saturating_sub(rows));
        let mut shown: Vec<Line> = lines.iter().skip(self.scroll).take(rows).cloned().collect();
        if let Some(heading) = stream_heading.filter(|&heading| heading < self.scroll && rows > 1) {
            shown[0] = lines[heading].clone();
        }
        let footer = match lines.len().saturating_sub(self.scroll + rows) {
            _ if lines.len() <= rows => "q quits".into(),
            below => format!("q quits, arrows scroll; {below} more below"),
        };
        shown.resize(rows, Line::default());
        shown.push(Line::styled(footer, Style::new().dim()));
        frame.render_widget(Paragraph::new(shown), area);
    }

    fn scroll_by(&mut self, key: KeyCode, page_rows: usize) {
        self.scroll = match key {
            KeyCode::Down | KeyCode::Char('j') => self.scroll.saturating_add(1),
            KeyCode::Up | KeyCode::Char('k') => self.scroll.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => self.scroll.saturating_add(page_rows),
            KeyCode::PageUp => self.scroll.saturating_sub(page_rows),
            KeyCode::Home => 0,
            KeyCode::End => usize::MAX,
            _ => self.scroll,
        };
    }
}

struct Restorer;

impl Drop for Restorer {
    fn drop(&mut self) {
        _ = ratatui::try_restore();
        _ = execute!(io::stdout(), cursor::Show);
    }
}

fn sample_forever(mut history: History, news: &SyncSender<News>) {
    thread::sleep(FIRST_INTERVAL);
    while news.send(News::Pool(history.sample().into())).is_ok() {
        thread::sleep(INTERVAL);
    }
}

pub fn run(directory: &Path, history: History) -> Result<()> {
    interrupt::catch()?;
    let _restorer = Restorer;
    // Dropping it would panic if the terminal had gone, and `Restorer` does its work.
    let mut terminal = ManuallyDrop::new(ratatui::try_init().context("cannot use the terminal")?);
    let (samples, news) = mpsc::sync_channel(1);
    let events = samples.clone();
    thread::Builder::new().spawn(move || sample_forever(history, &samples))?;
    thread::Builder::new().spawn(move || while events.send(News::Terminal(event::read())).is_ok() {})?;

    let (mut view, mut drawn) = (View { directory, activity: None, heard: Instant::now(), scroll: 0 }, Instant::now());
    while interrupt::check().is_ok() {
        match news.recv_timeout(interrupt::POLL_INTERVAL) {
            Ok(News::Pool(activity)) => (view.activity, view.heard) = (Some(*activity), Instant::now()),
            Ok(News::Terminal(event)) => match event.context("cannot read the keyboard")?.as_key_press_event() {
                Some(key) if key.modifiers == KeyModifiers::CONTROL && key.code == KeyCode::Char('c') => break,
                Some(key) if matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc) => break,
                Some(key) => view.scroll_by(key.code, terminal.size()?.height.saturating_sub(2).max(1).into()),
                None => {}
            },
            Err(RecvTimeoutError::Timeout) if drawn.elapsed() < 2 * INTERVAL => continue,
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        terminal.draw(|frame| view.draw(frame))?;
        drawn = Instant::now();
    }
    Ok(())
}
