//! Lines up cells in columns, by the width that they have on a terminal.

use ratatui::style::Style;
use ratatui::text::{Line, Span};

const GAP: &str = "  ";

#[derive(Clone, Copy)]
pub enum Column {
    Words(&'static str),
    Figures(&'static str),
}

/// The heading and then the rows. Each ends in a gap and has the same width, so the caller can add a last column.
pub fn lay_out(columns: &[Column], rows: Vec<Vec<Span<'static>>>) -> Vec<Line<'static>> {
    let heading = columns.iter().map(|(Column::Words(title) | Column::Figures(title))| heading(title)).collect();
    let rows: Vec<Vec<Span>> = std::iter::once(heading).chain(rows).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..columns.len()).map(widest).collect();
    let line = |row: Vec<Span<'static>>| {
        let cells = row.into_iter().zip(columns).zip(&widths).flat_map(|((cell, column), width)| {
            let padding = Span::raw(" ".repeat(width - cell.width()));
            match column {
                Column::Words(_) => [cell, padding, GAP.into()],
                Column::Figures(_) => [padding, cell, GAP.into()],
            }
        });
        cells.collect()
    };
    rows.into_iter().map(line).collect()
}

pub fn heading(title: &'static str) -> Span<'static> {
    Span::styled(title, Style::new().bold())
}

/// As much of the end of `text` as fits, since the end of a path says most.
pub fn keep_end(text: String, columns: usize) -> String {
    let fits = |start: usize, columns: usize| Span::raw(&text[start..]).width() <= columns;
    if fits(0, columns) {
        return text;
    }
    let starts = text.char_indices().rev().map(|(start, _)| start);
    let start = starts.take_while(|&start| fits(start, columns.saturating_sub(1))).last().unwrap_or(text.len());
    format!("…{}", &text[start..])
}
