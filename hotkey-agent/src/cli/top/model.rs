//! What `top` shows, and what each key on the keyboard does to that.

use std::collections::{BTreeMap, HashMap, VecDeque};

use clap::ValueEnum;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use serde_json::{Value, json};

use crate::{
    cli::{
        client::Client,
        orders::caveat,
        table::{items, text},
    },
    registry::Mitigation,
};

pub(super) const TREND_LEN: usize = 12;

/// By the digits from 1. `none` comes last.
pub(super) fn choices() -> impl Iterator<Item = Mitigation> {
    let all = Mitigation::value_variants().iter().copied();
    all.filter(|&it| it != Mitigation::None).chain([Mitigation::None])
}

pub(super) struct Reading {
    status: Value,
    /// Hot keys come last, since the fleet's rate for one replaces this host's.
    keys: Vec<Value>,
}

impl Reading {
    pub(super) fn fetch(client: &Client) -> anyhow::Result<Self> {
        let lists = [
            ("/top?limit=200", "keys"),
            ("/top?limit=50&by=bytes", "keys"),
            ("/hotkeys", "hotkeys"),
        ];
        let mut keys = Vec::new();
        for (path, field) in lists {
            keys.extend_from_slice(items(&client.get(path)?[field]));
        }
        Ok(Self { status: client.get("/status")?, keys })
    }
}

/// A cache, and a key's path or a group's prefix.
type Id = (String, String);

#[derive(Clone, Default)]
pub(super) struct Row {
    pub(super) id: Id,
    pub(super) name: String,
    pub(super) reads: f64,
    pub(super) writes: f64,
    pub(super) bytes: f64,
    /// Its latest rates, newest first.
    pub(super) trend: VecDeque<f64>,
    /// Empty unless it is hot.
    pub(super) mitigation: String,
    /// How many keys a group has, and how many of them are hot.
    pub(super) members: Option<(usize, usize)>,
}

impl Row {
    pub(super) fn rate(&self) -> f64 {
        self.reads + self.writes
    }

    fn add(&mut self, key: &Self) {
        (self.reads, self.writes, self.bytes) =
            (self.reads + key.reads, self.writes + key.writes, self.bytes + key.bytes);
        self.trend.resize(self.trend.len().max(key.trend.len()), 0.0);
        self.trend.iter_mut().zip(&key.trend).for_each(|(sum, rate)| *sum += rate);
        let (keys, hot) = self.members.unwrap_or_default();
        self.members = Some((keys + 1, hot + usize::from(!key.mitigation.is_empty())));
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Sort {
    #[default]
    Rate,
    Bytes,
    Writes,
    Name,
}

#[derive(Default)]
pub(super) enum Mode {
    #[default]
    Browsing,
    Filtering,
    /// The row is held, since the list moves meanwhile.
    Promoting(Row),
    Demoting(Row),
}

pub(super) struct Order {
    row: Row,
    /// `None` demotes.
    mitigation: Option<Mitigation>,
}

impl Order {
    pub(super) fn send(self, client: &Client) -> String {
        let Row { id: (cache, path), name, .. } = self.row;
        let client = client.for_cache(&cache);
        let outcome = match self.mitigation {
            Some(it) => client.call(
                "POST",
                &format!("/hotkeys/{path}/promote"),
                &json!({"mitigation_type": it}),
            ),
            None => client.call("DELETE", &format!("/hotkeys/{path}"), &Value::Null),
        };
        let verb = if self.mitigation.is_some() { "promoted" } else { "demoted" };
        outcome.map_or_else(
            |error| error.to_string(),
            |entry| {
                caveat(&entry).map_or(format!("{verb} {name}"), |it| format!("{verb}, but {it}"))
            },
        )
    }
}

pub(super) enum Reaction {
    None,
    Quit,
    Send(Box<Order>),
}

#[derive(Default)]
pub(super) struct Model {
    pub(super) status: Value,
    keys: HashMap<Id, Row>,
    pub(super) sort: Sort,
    pub(super) filter: String,
    is_grouped: bool,
    selected: Option<Id>,
    pub(super) mode: Mode,
    pub(super) notice: Option<String>,
    /// Why the figures are old.
    pub(super) fault: Option<String>,
}

impl Model {
    pub(super) fn take(&mut self, Reading { status, keys }: Reading) {
        let row = |key: &Value| {
            let id = (text(&key["cache"]), text(&key["key_path"]));
            let [reads, writes, bytes] =
                ["reads", "writes", "bytes"].map(|it| key[it].as_f64().unwrap_or(0.0));
            let mut trend = self.keys.get(&id).map(|it| it.trend.clone()).unwrap_or_default();
            trend.push_front(reads + writes);
            trend.truncate(TREND_LEN);
            let mitigation = match key["status"].as_str() {
                None => String::new(),
                Some("active") => text(&key["mitigation_type"]),
                Some("detected") => "hot, left alone".into(),
                Some(_) => format!("{} ({})", text(&key["mitigation_type"]), text(&key["status"])),
            };
            (
                id.clone(),
                Row {
                    id,
                    name: text(&key["raw_key"]),
                    reads,
                    writes,
                    bytes,
                    trend,
                    mitigation,
                    members: None,
                },
            )
        };
        (self.keys, self.status, self.fault) = (keys.iter().map(row).collect(), status, None);
    }

    /// In order, with the position of the one that is selected.
    pub(super) fn rows(&self) -> (Vec<Row>, usize) {
        let keys = self.keys.values().filter(|row| row.name.contains(&self.filter));
        let mut rows: Vec<_> = if self.is_grouped { groups(keys) } else { keys.cloned().collect() };
        let weight = |row: &Row| match self.sort {
            Sort::Rate => row.rate(),
            Sort::Bytes => row.bytes,
            Sort::Writes => row.writes,
            Sort::Name => 0.0,
        };
        rows.sort_by(|a, b| {
            weight(b).total_cmp(&weight(a)).then_with(|| (&a.name, &a.id).cmp(&(&b.name, &b.id)))
        });
        let position = rows.iter().position(|row| Some(&row.id) == self.selected.as_ref());
        (rows, position.unwrap_or(0))
    }

    pub(super) fn press(&mut self, key: KeyEvent) -> Reaction {
        self.notice = None;
        if key.modifiers.contains(KeyModifiers::CONTROL) && key.code == KeyCode::Char('c') {
            return Reaction::Quit;
        }
        let send = |row, mitigation| Reaction::Send(Order { row, mitigation }.into());
        match (std::mem::take(&mut self.mode), key.code) {
            (Mode::Browsing, code) => return self.browse(code),
            (Mode::Filtering, KeyCode::Enter) => {}
            (Mode::Filtering, KeyCode::Esc) => self.filter.clear(),
            (Mode::Filtering, code) => {
                self.filter.extend(code.as_char());
                if code == KeyCode::Backspace {
                    self.filter.pop();
                }
                self.mode = Mode::Filtering;
            }
            (Mode::Promoting(row), KeyCode::Char(digit @ '1'..='9'))
                if let Some(choice) = choices().nth(digit as usize - '1' as usize) =>
            {
                return send(row, Some(choice));
            }
            (Mode::Demoting(row), KeyCode::Char('y')) => return send(row, None),
            (Mode::Promoting(_) | Mode::Demoting(_), _) => {}
        }
        Reaction::None
    }

    fn browse(&mut self, code: KeyCode) -> Reaction {
        let (rows, at) = self.rows();
        let mut select =
            |at: usize| self.selected = rows.get(at).or(rows.last()).map(|row| row.id.clone());
        match (code, rows.get(at).filter(|row| row.members.is_none()).cloned()) {
            (KeyCode::Char('q'), _) => return Reaction::Quit,
            (KeyCode::Down | KeyCode::Char('j'), _) => select(at + 1),
            (KeyCode::Up | KeyCode::Char('k'), _) => select(at.saturating_sub(1)),
            (KeyCode::PageDown, _) => select(at + 20),
            (KeyCode::PageUp, _) => select(at.saturating_sub(20)),
            (KeyCode::Home, _) => self.selected = None,
            (KeyCode::Char('s'), _) => {
                self.sort = [Sort::Bytes, Sort::Writes, Sort::Name, Sort::Rate][self.sort as usize];
            }
            (KeyCode::Char('g'), _) => self.is_grouped = !self.is_grouped,
            (KeyCode::Char('/'), _) => self.mode = Mode::Filtering,
            (KeyCode::Esc, _) => self.filter.clear(),
            (KeyCode::Char('p'), Some(row)) => self.mode = Mode::Promoting(row),
            (KeyCode::Char('d'), Some(row)) => self.mode = Mode::Demoting(row),
            (KeyCode::Char('p' | 'd'), None) => {
                self.notice = Some("select a key, and not a group".into());
            }
            _ => {}
        }
        Reaction::None
    }
}

/// By what comes before a key's first separator.
fn groups<'a>(keys: impl Iterator<Item = &'a Row>) -> Vec<Row> {
    let mut groups = BTreeMap::<Id, Row>::new();
    for key in keys {
        let name = key
            .name
            .find([':', '/', '.', '|'])
            .map_or(key.name.clone(), |at| format!("{}*", &key.name[..=at]));
        let id = (key.id.0.clone(), name.clone());
        groups.entry(id.clone()).or_insert(Row { id, name, ..Row::default() }).add(key);
    }
    groups.into_values().collect()
}
