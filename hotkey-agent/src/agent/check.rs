//! Finds out whether an agent would start, and changes nothing.

use std::{fmt::Display, net::SocketAddr};

use hotkey_common::Protocol;
use redis::cmd;

use super::{listen, mitigation::require_local};
use crate::{
    config::{Cache, Config, Flags},
    dial::Line,
    fleet::Locator,
    probe::{self, Probe},
};

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    /// The agent would start, and be degraded.
    Warning,
    Failed,
}

#[derive(serde::Serialize)]
pub(crate) struct Finding {
    check: String,
    result: Verdict,
    detail: String,
}

impl Finding {
    fn new(check: &str, outcome: Result<impl Display, impl Display>, otherwise: Verdict) -> Self {
        let (result, detail) = match outcome {
            Ok(detail) => (Verdict::Ok, detail.to_string()),
            Err(cause) => (otherwise, format!("{cause:#}")),
        };
        Self { check: check.into(), result, detail }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.result == Verdict::Failed
    }
}

pub(crate) async fn check(flags: Flags) -> Vec<Finding> {
    let loaded = Config::load(flags);
    let summary = |it: &Config| {
        format!(
            "caches: {}, rules: {}, threshold: {}",
            it.caches.len(),
            it.rules.0.len(),
            it.threshold
        )
    };
    let mut findings = vec![Finding::new("config", loaded.as_ref().map(summary), Verdict::Failed)];
    let Ok(config) = loaded else {
        return findings;
    };
    if config.needs_kernel() {
        let fit =
            probe::preflight(config.discover).map(|()| "the kernel and the capabilities will do");
        let may_load = fit.is_ok();
        findings.push(Finding::new("privileges", fit, Verdict::Failed));
        findings.extend(
            may_load.then(|| Finding::new("probe", Probe::rehearse(&config), Verdict::Failed)),
        );
    }
    // The agent that is about to be replaced may hold the port.
    let is_free = |address: SocketAddr, flag| {
        listen::listen(address, flag).map(|_| format!("{address} is free"))
    };
    findings.push(Finding::new("api", is_free(config.api, "--api"), Verdict::Warning));
    for cache in config.caches.iter().filter(|cache| cache.is_proxied() && !config.discover) {
        findings.extend(
            cache.proxy.map(|at| Finding::new("proxy", is_free(at, "--proxy"), Verdict::Warning)),
        );
        let is_local = || require_local(cache).map(|()| "the server is on this host");
        findings.extend(cache.steer.then(|| Finding::new("steering", is_local(), Verdict::Failed)));
        findings.push(Finding::new(&cache.name, greet(&config, cache).await, Verdict::Warning));
    }
    if let Some(url) = &config.aggregator {
        let dialer = config.dialer(None, url.is_tls);
        let greeted = async {
            let address =
                Locator::new(url.clone()).locate(&dialer).await.map_err(anyhow::Error::msg)?;
            Line::ask::<()>(&dialer, (&address, &url.login), &cmd("PING")).await?;
            anyhow::Ok(format!("{address} answers"))
        };
        findings.push(Finding::new("aggregator", greeted.await, Verdict::Warning));
    }
    findings
}

async fn greet(config: &Config, cache: &Cache) -> anyhow::Result<String> {
    let (dialer, server) = (config.dialer(None, cache.is_tls), &cache.addresses[0]);
    match cache.protocol {
        Protocol::Redis => Line::ask(&dialer, (server, &cache.login), &cmd("PING")).await?,
        Protocol::Memcached => drop(dialer.connect(server).await?),
    }
    Ok(format!("{server} answers"))
}
