//! What the terminal can show: its width, and colour where that is wanted.

use std::env;
use std::io::{self, IsTerminal};

use ratatui::backend::IntoCrossterm;
use ratatui::crossterm::style::Stylize;
use ratatui::style::{Color, Style};

const DEFAULT_COLUMNS: usize = 80;

/// Whether `stream` is a terminal that understands escape sequences.
pub fn is_screen(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// The width of the terminal behind `stream`, or the usual one.
pub fn columns(stream: &impl IsTerminal) -> usize {
    let size = is_screen(stream).then(ratatui::crossterm::terminal::window_size).and_then(Result::ok);
    size.map(|size| size.columns.into()).filter(|&columns| columns > 0).unwrap_or(DEFAULT_COLUMNS)
}

fn is_colour_wanted() -> bool {
    is_screen(&io::stdout()) && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// For the live view.
pub fn tint(colour: Color) -> Style {
    if is_colour_wanted() { Style::new().fg(colour) } else { Style::new() }
}

/// For standard output.
pub fn paint(text: &str, colour: Color) -> String {
    if is_colour_wanted() { text.with(colour.into_crossterm()).to_string() } else { text.into() }
}
