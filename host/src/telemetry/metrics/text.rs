//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Formatter, Result};

use super::{Report, Shape};

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        for (name, family) in &self.families {
            let kind = match family.shape {
                Shape::Counter => "counter",
                Shape::Gauge => "gauge",
                Shape::Histogram(_) => "histogram",
            };
            writeln!(out, "# HELP {name} {}\n# TYPE {name} {kind}", family.help)?;
            for (labels, sample) in &family.series {
                let labels = spelled(labels);
                let braced =
                    if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
                let Shape::Histogram(bounds) = family.shape else {
                    writeln!(out, "{name}{braced} {}", sample.sum)?;
                    continue;
                };
                let comma = if labels.is_empty() { "" } else { "," };
                let bounds = bounds.iter().map(|it| it as &dyn Display).chain([&"+Inf" as _]);
                let mut count = 0;
                for (bound, more) in bounds.zip(sample.buckets) {
                    count += more;
                    writeln!(out, "{name}_bucket{{{labels}{comma}le=\"{bound}\"}} {count}")?;
                }
                writeln!(out, "{name}_sum{braced} {}\n{name}_count{braced} {count}", sample.sum)?;
            }
        }
        Ok(())
    }
}

fn spelled(labels: &[(String, String)]) -> String {
    let label = |(name, value): &(String, String)| {
        let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        format!("{name}=\"{value}\"")
    };
    labels.iter().map(label).collect::<Vec<_>>().join(",")
}
