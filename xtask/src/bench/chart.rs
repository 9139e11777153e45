//! A bar chart as SVG.

use std::fmt::Write;

const COLOURS: [&str; 4] = ["#9aa0a6", "#d9480f", "#5c7cfa", "#20a39e"];
const BAR: usize = 15;
const LEFT: usize = 230;
const LONGEST: f64 = 380.0;

/// Each group has a label, and a value for each of `series`.
pub(super) fn bars(title: &str, series: [&str; 4], groups: &[(String, [f64; 4])]) -> String {
    let group_height = BAR * (series.len() + 1);
    let most = groups.iter().flat_map(|(_, values)| *values).fold(0.0, f64::max);
    let mut body =
        format!("<text x='12' y='24' font-size='14' font-weight='bold'>{title}</text>\n");
    for ((label, values), top) in groups.iter().zip((44..).step_by(group_height)) {
        // Writing to a string cannot fail.
        let _ = writeln!(body, "<text x='12' y='{}' font-weight='bold'>{label}</text>", top + 11);
        for (at, value) in values.iter().enumerate() {
            let (y, width, name, colour) =
                (top + at * BAR, value / most * LONGEST, series[at], COLOURS[at]);
            let (baseline, name_end, value_start) = (y + 11, LEFT - 6, LEFT as f64 + width + 6.0);
            let _ = writeln!(
                body,
                "<text x='{name_end}' y='{baseline}' text-anchor='end'>{name}</text>\
                 <rect x='{LEFT}' y='{y}' width='{width:.0}' height='13' fill='{colour}'/>\
                 <text x='{value_start:.0}' y='{baseline}'>{value:.2}</text>"
            );
        }
    }
    let height = 44 + groups.len() * group_height;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='660' height='{height}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
