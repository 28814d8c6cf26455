//! The runs as a table, CSV or JSON.

use std::io::{self, Write};

use serde::{Serialize, Serializer};
use serde_json::Value;

use super::figure::Figure;
use super::sweep::Setting;
use crate::output::{human, table};

pub struct Row {
    /// The policy, and the options that have several values.
    pub settings: Vec<Setting>,
    pub figures: Vec<(Figure, Value)>,
    /// Why there are no figures.
    pub overload: Option<String>,
}

impl Row {
    /// In the unit that people are shown.
    pub fn scaled(&self, wanted: Figure) -> Option<f64> {
        let (_, value) = self.figures.iter().find(|(figure, _)| *figure == wanted)?;
        Some(value.as_f64()? * wanted.look().scale)
    }

    fn fields(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let settings = self.settings.iter().map(|setting| (setting.key, setting.value.clone()));
        let figures = self.figures.iter().map(|(figure, value)| (figure.look().key, value.clone()));
        settings.chain(figures).chain([("overload", self.overload.clone().into())])
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.fields())
    }
}

impl Setting {
    pub fn label(&self) -> String {
        match (self.key, self.value.as_f64()) {
            ("memory", Some(bytes)) => human::size(bytes as u64),
            ("bitrate", Some(bits_per_s)) => human::bitrate(bits_per_s),
            _ => plain(&self.value),
        }
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// `rows` is not empty, here and below.
pub fn write_csv(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    // Through memory, so that a closed pipe is reported as itself.
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(rows[0].fields().map(|(key, _)| key))?;
    rows.iter().try_for_each(|row| writer.write_record(row.fields().map(|(_, value)| plain(&value))))?;
    writer.flush()?;
    out.write_all(writer.get_ref())
}

pub fn write_table(out: &mut impl Write, rows: &[Row], shown: &[Figure]) -> io::Result<()> {
    let names = rows[0].settings.iter().map(|setting| setting.key.to_uppercase().replace('_', " "));
    let header = names.chain(shown.iter().map(|figure| figure.look().heading.into())).collect();
    let cells = |row: &Row| {
        let cell = |&figure: &Figure| match row.scaled(figure) {
            Some(value) if value >= 100.0 => format!("{value:.0}"),
            Some(value) => human::rounded(value),
            None if row.overload.is_some() && figure == shown[0] => "overloaded".into(),
            None => "-".into(),
        };
        row.settings.iter().map(Setting::label).chain(shown.iter().map(cell)).collect()
    };
    table::write_rows(out, &std::iter::once(header).chain(rows.iter().map(cells)).collect::<Vec<Vec<String>>>())
}
