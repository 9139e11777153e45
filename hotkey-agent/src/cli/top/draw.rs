//! `top`'s screen.

use ratatui::{
    Frame,
    layout::{Constraint, Layout},
    style::{Style, Stylize},
    text::Line,
    widgets::{self, Cell, Table, TableState},
};

use super::model::{Mode, Model, Row, TREND_LEN, choices};
use crate::cli::table::{size, text};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// A narrower screen leaves out the cache if there is only one, and otherwise the trend.
const WIDE: u16 = 100;

pub(super) fn draw(frame: &mut Frame<'_>, model: &Model) {
    let heights =
        [Constraint::Length(1), Constraint::Length(1), Constraint::Fill(1), Constraint::Length(2)];
    let [summary, warning, body, footer] = Layout::vertical(heights).areas(frame.area());
    let field = |name: &str| text(&model.status[name]);
    let (node, demand, forwarded) = (field("node"), field("demand"), field("forwarded"));
    let line = format!(
        "{node}: {demand} keys/s asked, {forwarded} reach the server; hot from {}/s",
        field("threshold")
    );
    frame.render_widget(line.bold(), summary);
    frame.render_widget(trouble(model).unwrap_or_default().red(), warning);
    frame.render_widget(
        widgets::Paragraph::new(prompt(model)).wrap(widgets::Wrap { trim: true }),
        footer,
    );

    let (rows, selected) = model.rows();
    if rows.is_empty() {
        let reason =
            if model.filter.is_empty() { "No requests have been seen." } else { "No key matches." };
        return frame.render_widget(reason, body);
    }
    let widest = |measure: fn(&Row) -> usize| rows.iter().map(measure).max().unwrap_or(0) as u16;
    let (is_wide, has_several) =
        (body.width >= WIDE, rows.iter().any(|row| row.id.0 != rows[0].id.0));
    let trend = if is_wide || !has_several { TREND_LEN as u16 } else { 0 };
    let cache = if is_wide || has_several {
        widest(|row| row.id.0.len()).clamp(5, (body.width / 4).max(5))
    } else {
        0
    };
    let fixed = [8, 5, 9, trend, widest(|row| state(row).len()).max(10), cache];
    let room = body.width.saturating_sub(fixed.iter().map(|width| width + 1).sum());
    let widths = fixed.map(Constraint::Length).into_iter().chain([Constraint::Fill(1)]);
    let titles =
        ["RATE/S", "READS", "REPLIES/S", "TREND", "MITIGATION", "CACHE", "KEY"].map(String::from);
    let table =
        Table::new(rows.iter().map(|row| line_of(row, [cache, room].map(usize::from))), widths)
            .header(cells(titles).bold());
    let mut state = TableState::new().with_selected(selected);
    frame.render_stateful_widget(
        table.row_highlight_style(Style::new().reversed()),
        body,
        &mut state,
    );
}

fn cells(texts: [String; 7]) -> widgets::Row<'static> {
    let align = |(at, text)| {
        Cell::from(if at < 3 { Line::from(text).right_aligned() } else { Line::from(text) })
    };
    texts.into_iter().enumerate().map(align).collect()
}

fn state(row: &Row) -> String {
    row.members.map_or(row.mitigation.clone(), |(keys, hot)| format!("{hot} of {keys} hot"))
}

/// Names that look alike mostly differ at the end, so it is their middle that goes.
fn shortened(text: &str, room: usize) -> String {
    let all: Vec<_> = text.chars().collect();
    let (head, tail) = (room.saturating_sub(1) / 2, room / 2);
    match all.len() > room {
        true => all[..head].iter().chain(&['…']).chain(&all[all.len() - tail..]).collect(),
        false => text.into(),
    }
}

fn line_of(row: &Row, [cache_room, key_room]: [usize; 2]) -> widgets::Row<'static> {
    let peak = row.trend.iter().copied().fold(1.0, f64::max);
    let trend: String =
        row.trend.iter().rev().map(|rate| BARS[(rate / peak * 7.0).round() as usize % 8]).collect();
    let reads = format!("{:.0}%", 100.0 * row.reads / row.rate().max(f64::MIN_POSITIVE));
    let (rate, trend) = (format!("{:.0}", row.rate()), format!("{trend:>TREND_LEN$}"));
    let line = cells([
        rate,
        reads,
        size(row.bytes),
        trend,
        state(row),
        shortened(&row.id.0, cache_room),
        shortened(&row.name, key_room),
    ]);
    if row.mitigation.is_empty() { line } else { line.yellow() }
}

fn trouble(model: &Model) -> Option<String> {
    let mut parts = model.status["health"].as_object()?.iter();
    let degraded = parts.find(|(_, part)| part["state"] == "degraded");
    let degraded = degraded
        .map(|(name, part)| text(&format!("degraded {name}: {}", text(&part["detail"])).into()));
    model.fault.as_ref().map(|fault| format!("these figures are old: {fault}")).or(degraded)
}

fn prompt(model: &Model) -> String {
    match (&model.mode, &model.notice) {
        (Mode::Filtering, _) => format!("filter: {}_", model.filter),
        (Mode::Promoting(row), _) => {
            let choices = (1..)
                .zip(choices())
                .map(|(digit, it)| format!("{digit} {}", text(&serde_json::json!(it))));
            format!("{}  for {} in {}", choices.collect::<Vec<_>>().join("  "), row.name, row.id.0)
        }
        (Mode::Demoting(row), _) => format!("y to demote {} in {}", row.name, row.id.0),
        (Mode::Browsing, Some(notice)) => notice.clone(),
        (Mode::Browsing, None) => {
            let (sort, filter) = (format!("{:?}", model.sort).to_lowercase(), &model.filter);
            format!(
                "↑↓ select  s sort: {sort}  / filter {filter}  g group  p promote  d demote  q quit"
            )
        }
    }
}
