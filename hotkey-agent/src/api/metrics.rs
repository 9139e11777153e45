//! `/metrics`. Every series is made at the scrape, so a key that cools leaves no stale label.

use std::{
    fmt, fs,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use hotkey_common::Totals;
use nix::time::ClockId;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, text},
    metrics::MetricType,
    registry::Registry,
};

use super::{
    Api, Problem, Shared,
    exposition::{Page, with},
    mitigation::Relief,
    target::known_caches,
    top::busiest_first,
};
use crate::{
    detect::Rates,
    proxy::Site,
    view::{KeyView, Unparsed},
};

/// How many hot keys get a series of their own.
const LABELLED_KEYS: usize = 100;

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "OpenMetrics text",
    content_type = "application/openmetrics-text")))]
pub(super) async fn metrics(State(api): Shared) -> Result<impl IntoResponse, Problem> {
    let mut registry = Registry::with_prefix("hotkey");
    let rates = api.aggregator.rates(api.registry.snapshot().keys()).await;
    registry.register_collector(Box::new(Scrape(api, rates)));
    let mut body = String::new();
    text::encode(&mut body, &registry)
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(CONTENT_TYPE, content_type)], body))
}

struct Scrape(Arc<Api>, Arc<Rates>);

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page(encoder);
        traffic(&self.0, &mut page)?;
        hot_keys(&self.0, &self.1, &mut page)?;
        fleet(&self.0, &mut page)?;
        proxy(&self.0.outlooks.sites(), &mut page)?;
        writes(&self.0.outlooks.sites(), &mut page)?;
        agent(&self.0, &mut page)?;
        probe(&self.0, &mut page)
    }
}

fn traffic(api: &Api, page: &mut Page<'_>) -> fmt::Result {
    let (seen, all) = (api.outlooks.seen(), api.outlooks.caches());
    let caches =
        || all.iter().map(|(cache, totals)| (vec![("cache", cache.name.to_string())], totals));
    page.gauge("demand_requests_per_second", "Key requests from clients.", seen.demand)?;
    page.gauge(
        "forwarded_requests_per_second",
        "Those of them that reach a server.",
        seen.forwarded,
    )?;
    let by_cache =
        |count: fn(&Totals) -> u64| caches().map(move |(labels, it)| (labels, count(it)));
    page.counters("commands", "Commands seen.", by_cache(|it| it.commands))?;
    page.counters("keys", "Key arguments seen.", by_cache(|it| it.keys))?;
    page.counters(
        "unknown_commands",
        "Commands whose keys are not known.",
        by_cache(|it| it.unknown_commands),
    )?;
    page.counters(
        "skipped_segments",
        "Segments passed over because their flow was busy or could not be stored.",
        by_cache(|it| it.skipped_segments),
    )?;
    let by_cause = caches().flat_map(|(labels, totals)| {
        Unparsed::all(totals).map(move |part| (with(&labels, "cause", part.cause), part.bytes))
    });
    page.counters("unparsed_bytes", "Request bytes that could not be read.", by_cause)
}

fn hot_keys(api: &Api, rates: &Rates, page: &mut Page<'_>) -> fmt::Result {
    let (hot, changes) = (api.registry.snapshot(), api.registry.changes());
    let by_cache = known_caches(api).into_iter().map(|cache| {
        let count = hot.keys().filter(|id| id.cache == cache).count();
        (vec![("cache", cache.to_string())], count as f64)
    });
    page.gauges("hot_keys", "Keys in the registry.", by_cache)?;
    let hottest = busiest_first(hot.keys(), rates);
    let labelled = hottest.into_iter().take(LABELLED_KEYS).map(|(id, rate)| {
        let key = KeyView::new(id);
        // Two keys can look alike once escaped or truncated; the hash keeps their series apart.
        let labels = vec![
            ("cache", key.cache.to_string()),
            ("key", key.raw_key),
            ("key_hash", key.key_hash),
        ];
        (labels, rate, Relief::of(api, id, &hot[id]))
    });
    let labelled: Vec<_> = labelled.collect();
    let rates = labelled.iter().flat_map(|(labels, rate, _)| {
        [("read", rate.reads), ("write", rate.writes)]
            .map(|(access, rate)| (with(labels, "access", access), rate))
    });
    let by_key = |figure: fn(&Relief) -> Option<f64>| {
        labelled.iter().filter_map(move |(labels, _, it)| Some((labels.clone(), figure(it)?)))
    };
    page.gauges("key_requests_per_second", "Demand for the hottest keys.", rates)?;
    let bytes = labelled.iter().map(|(labels, rate, _)| (labels.clone(), rate.bytes));
    page.gauges("key_reply_bytes_per_second", "The replies for the hottest keys.", bytes)?;
    page.gauges(
        "key_local_cache_hit_ratio",
        "The share of a key's proxied reads that the local cache answered.",
        by_key(|it| Some(it.outcomes.hit_ratio())),
    )?;
    page.gauges(
        "key_coalesce_collapse_ratio",
        "How many of a key's reads one shared fetch answered.",
        by_key(|it| Some(it.outcomes.collapse_ratio())),
    )?;
    page.gauges(
        "key_combining_ratio",
        "How many of a key's increments one command stood for.",
        by_key(|it| Some(it.combining_ratio)),
    )?;
    page.gauges(
        "key_time_to_mitigation_seconds",
        "From a key's onset until the server was first spared a read.",
        by_key(|it| it.seconds_to_mitigate),
    )?;
    page.gauge(
        "threshold_requests_per_second",
        "The rate at which a key is hot.",
        api.policy.load().threshold.into(),
    )?;
    page.counter("promotions", "Keys that entered the registry.", changes.promotions)?;
    page.counter("demotions", "Keys that left the registry.", changes.demotions)?;
    page.counter("refused_promotions", "Promotions that found the registry full.", changes.refusals)
}

fn fleet(api: &Api, page: &mut Page<'_>) -> fmt::Result {
    let Some(standing) = api.aggregator.member().map(|member| member.standing()) else {
        return Ok(());
    };
    let is_up = u8::from(standing.store.is_ok()).into();
    page.gauge("aggregator_up", "1 while this agent is in touch with its fleet.", is_up)?;
    page.gauge("fleet_agents", "Agents that are reporting.", standing.agents as f64)?;
    let pending = standing.pending_orders as f64;
    page.gauge("pending_orders", "Manual orders that wait for the aggregator.", pending)
}

fn proxy(all: &[Arc<Site>], page: &mut Page<'_>) -> fmt::Result {
    let sites = || all.iter().map(|site| (vec![("cache", site.cache.name.to_string())], site));
    let counts = |count: fn(&Site) -> u64| sites().map(move |(labels, site)| (labels, count(site)));
    let levels =
        |level: fn(&Site) -> usize| sites().map(move |(labels, it)| (labels, level(it) as f64));
    let by_outcome = sites().flat_map(|(labels, site)| {
        site.shield
            .outcomes()
            .by_name()
            .map(|(name, count)| (with(&labels, "outcome", name), count))
    });
    page.counters("proxy_hot_reads", "Reads of mitigated keys.", by_outcome)?;
    page.gauges("proxy_connections", "Clients being served.", levels(Site::connections))?;
    page.counters(
        "proxy_refused_connections",
        "Clients turned away at --max-connections, or for lack of descriptors.",
        counts(|site| site.refused_connections.load(Relaxed)),
    )?;
    page.counters(
        "proxy_failed_connections",
        "Clients that could not be accepted, or connected to the server.",
        counts(|site| site.failed_connections.load(Relaxed)),
    )?;
    page.counters(
        "proxy_pooled_reads",
        "Reads that went to the server on another client's connection.",
        counts(|site| site.pooling.as_ref().map_or(0, |it| it.lookups.load(Relaxed))),
    )?;
    page.gauges("local_cache_entries", "Replies held.", levels(|site| site.shield.size().0))?;
    page.gauges(
        "local_cache_bytes",
        "The size of those replies.",
        levels(|it| it.shield.size().1),
    )?;
    page.counters(
        "local_cache_flushes",
        "Times that a command may have changed any key.",
        counts(|site| site.shield.flushes()),
    )?;
    let is_up = levels(|site| site.shield.is_feed_up().into());
    page.gauges("feed_up", "1 while the agent's own connection to the server works.", is_up)
}

fn writes(all: &[Arc<Site>], page: &mut Page<'_>) -> fmt::Result {
    let labels = |site: &Site| vec![("cache", site.cache.name.to_string())];
    let lost = all.iter().map(|site| (labels(site), site.shield.write_behind.lost.load(Relaxed)));
    page.counters(
        "write_behind_lost",
        "Acknowledged increments that may not have been applied.",
        lost,
    )?;
    let mut clusters =
        all.iter().filter_map(|site| Some((labels(site), &site.spreads.as_ref()?.reach)));
    let dropped = clusters.clone().map(|(labels, reach)| (labels, reach.dropped.load(Relaxed)));
    page.counters("split_dropped", "Changes from shards that their key could not take.", dropped)?;
    let help = "The time to merge a key's shards, or to remove its copies.";
    let mut family =
        page.0.encode_descriptor("fan_out_seconds", help, None, MetricType::Histogram)?;
    clusters.try_for_each(|(labels, reach)| reach.fan_out.encode(family.encode_family(&labels)?))
}

fn agent(api: &Api, page: &mut Page<'_>) -> fmt::Result {
    let is_in_force = u8::from(api.reloaded.load().fault.is_none()).into();
    page.gauge(
        "config_in_force",
        "0 after a reload that failed, or needs a restart.",
        is_in_force,
    )?;
    let cpu = ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map(Duration::from).unwrap_or_default();
    page.seconds("agent_cpu_seconds", "The agent's own time on a CPU.", cpu)?;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status
        .split_once("VmRSS:")
        .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    page.gauge("agent_resident_bytes", "The agent's own memory.", kilobytes.unwrap_or(0.0) * 1024.0)
}

fn probe(api: &Api, page: &mut Page<'_>) -> fmt::Result {
    let seen = api.outlooks.seen();
    page.counter(
        "probe_packets",
        "Packets of watched ports that the probe worked on.",
        seen.cost[0],
    )?;
    page.seconds(
        "probe_seconds",
        "The time that took, from a sample.",
        Duration::from_nanos(seen.cost[1]),
    )?;
    page.gauge(
        "sketch_error",
        "By how many requests the sketch overstated keys whose count is known.",
        seen.sketch_error,
    )?;
    let by_hook = [Some("tc"), Some("xdp"), None].map(|hook| {
        let count = seen.attachments.iter().filter(|it| it.hook == hook).count();
        (vec![("hook", hook.unwrap_or("failed").into())], count as f64)
    });
    page.gauges("probe_interfaces", "Interfaces that the probe should watch.", by_hook)?;
    page.gauge(
        "sketch_uncounted_ceiling",
        "The most requests that one key had in a window outside the exact counts.",
        seen.uncounted_ceiling as f64,
    )?;
    page.counter(
        "sketch_refused_requests",
        "Requests whose key stood out but found no room to be counted exactly.",
        seen.refused,
    )
}
