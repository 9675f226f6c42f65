//! The report as JSON: one record for each load, server and measure, with every round's sample.

use serde_json::{Map, Value, json};

use super::KitReport;

pub fn render(report: &KitReport) -> Value {
    let mut results = Vec::new();
    for table in &report.tables {
        for row in &table.rows {
            for (server, name) in report.servers.iter().enumerate() {
                for (index, column) in table.section.columns.iter().enumerate() {
                    results.extend(row.summary(server, index).map(|summary| {
                        json!({
                            "section": table.section.id,
                            "load": row.label.name,
                            "server": name,
                            "measure": column.id,
                            "median": summary.median,
                            "ratio": row.ratio(server, report.baseline, index),
                            "samples": row.samples(server, index),
                        })
                    }));
                }
            }
        }
    }
    let facts = report
        .facts
        .iter()
        .map(|(name, value)| (name.clone(), json!(value)));
    json!({
        "facts": facts.collect::<Map<_, _>>(),
        "baseline": report.baseline(),
        "results": results,
        "notes": report.notes,
        "failures": report.failures,
    })
}
