//! What the runs measured, as a Markdown table.

use clap::ValueEnum;
use serde_json::Value;

use crate::filesystem::Filesystem;
use crate::scenario::Scenario;

const HEADER: &str = "\
| Scenario | Filesystem | Clean streams | Start p95 ms | Small p50 / p99 ms | Copies out + in MB/s | Other |
|---|---|---|---|---|---|---|";

pub struct Run {
    pub scenario: Scenario,
    pub filesystem: Filesystem,
    /// The JSON of `tactfs bench`, with a pool's own figures under `status`.
    pub report: Value,
}

/// The word that chooses `value` on the command line.
pub fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

impl Run {
    /// `None` if the scenario has no such work.
    pub fn figure(&self, pointer: &str) -> Option<f64> {
        self.report.pointer(pointer)?.as_f64()
    }

    /// Out and in.
    pub fn copies_mb_per_s(&self) -> Option<[f64; 2]> {
        let rates = ["/copy_out_bytes_per_s", "/copy_in_bytes_per_s"].map(|pointer| self.figure(pointer));
        rates.iter().any(Option::is_some).then(|| rates.map(|rate| rate.unwrap_or(0.0) / 1e6))
    }

    /// Puts a figure in place of each `{pointer}`.
    fn fill_in(&self, template: &str) -> Option<String> {
        let parts = template.split(['{', '}']).enumerate().map(|(index, part)| match index % 2 {
            0 => Some(part.into()),
            _ => self.figure(part).map(|figure| format!("{figure:.0}")),
        });
        parts.collect()
    }

    pub fn table_row(&self) -> String {
        let others = [
            "{/cameras/behind} of {/cameras/count} cameras behind, worst wait {/cameras/worst_wait_ms} ms",
            "{/recorders/behind} of {/recorders/count} recorders behind, worst wait {/recorders/worst_wait_ms} ms",
            "fsync p50 / p99 {/fsyncs/p50_ms} / {/fsyncs/p99_ms} ms",
            "{/seeder_reads_per_s} seeder reads/s",
            "{/probes_per_s} probes/s",
            "scrub at {/status/scrub_mb_per_s} MB/s",
            "status: at most {/status/most_streams} streams, {/status/refused} refused, {/status/glitches} glitches",
        ];
        let cells = [
            Some(name_of(&self.scenario)),
            Some(name_of(&self.filesystem)),
            self.fill_in("{/streams/clean} of {/streams/count}"),
            self.fill_in("{/streams/start_p95_ms}"),
            self.fill_in("{/small_reads/p50_ms} / {/small_reads/p99_ms}"),
            self.copies_mb_per_s().map(|[out, into]| format!("{out:.0} + {into:.0}")),
            Some(others.iter().filter_map(|template| self.fill_in(template)).collect::<Vec<_>>().join("; ")),
        ];
        format!("| {} |", cells.map(Option::unwrap_or_default).join(" | "))
    }
}

pub fn table(runs: &[Run]) -> String {
    runs.iter().fold(HEADER.into(), |table, run| table + "\n" + &run.table_row())
}
