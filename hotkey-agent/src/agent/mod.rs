//! Starts the parts of the agent, and stops them on a signal.

mod check;
mod discover;
mod fleet;
mod listen;
mod mitigation;
mod namespaces;
mod post;
mod reload;

use std::{
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use arc_swap::ArcSwap;
pub(crate) use check::{Finding, check};
use discover::Discovery;
use post::{Common, Post};
use reload::Reloader;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::{
    api::{self, Api},
    config::{Config, Flags},
    fleet::{Aggregator, Local},
    key,
    monitor::Outlooks,
    registry::Registry,
};

/// How long API requests that are under way get to finish.
const API_GRACE: Duration = Duration::from_secs(2);
const CRASHED: &str = "a part of the agent crashed; please report this with the message above";

/// Where the agent works.
enum Ground {
    Here(Box<Post>),
    Discovered(Box<Discovery>),
}

/// `config` is what `flags` gave, and they give it anew at each reload.
pub(crate) async fn run(flags: Flags, config: Config) -> anyhow::Result<()> {
    // From here on a signal cannot end the process before it has detached.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;

    key::redact(config.redact_keys);
    let listener = listen::listen(config.api, "--api")?;
    let common = Common {
        registry: Arc::new(Registry::new(config.hold_back)),
        policy: Arc::new(ArcSwap::from_pointee(reload::policy(&config))),
    };
    let reloader = Reloader::new(flags, &config, common.policy.clone());
    let local = Local { policy: common.policy.clone(), registry: common.registry.clone() };
    let aggregator =
        Aggregator::in_process(local, fleet::identity(&config, listener.local_addr()?));
    let (outlooks, reporter) = (Arc::<Outlooks>::default(), aggregator.clone());
    let report = move |findings| reporter.report(findings, Instant::now());
    let (mut ground, own_ports, stops) = match config.discover {
        true => {
            let discovery =
                Discovery::start(&config, common.clone(), outlooks.clone(), Box::new(report))?;
            (Ground::Discovered(discovery.into()), None, Vec::new())
        }
        false => {
            let post = Post::start(&config, &common, report).await?;
            outlooks.add(post.outlook.clone().into());
            let (own_ports, stops) =
                (post.own_ports.clone(), fleet::stops(&config, &post.outlook.sites));
            (Ground::Here(post.into()), own_ports, stops)
        }
    };
    let membership = match config.aggregator.clone() {
        Some(url) => {
            let dialer = config.dialer(own_ports, url.is_tls);
            Some(aggregator.join(url, dialer, stops).await)
        }
        None => None,
    };
    let stopping = CancellationToken::new();
    let api = Api {
        outlooks,
        aggregator,
        registry: common.registry,
        policy: common.policy,
        reloaded: reloader.outcome(),
        stopping: stopping.clone(),
        started: Instant::now(),
        config,
    };

    info!(api = %listener.local_addr()?, "ready");
    let stop_api = CancellationToken::new();
    let server = axum::serve(api::Bounded::new(listener), api::router(api).into_make_service())
        .with_graceful_shutdown(stop_api.clone().cancelled_owned());
    let server = tokio::spawn(server.into_future());
    let supervised = async {
        match &mut ground {
            Ground::Here(post) => post.supervise().await,
            Ground::Discovered(discovery) => match discovery.follow().await {},
        }
    };
    let has_left = async {
        match membership {
            Some(task) => drop(task.await),
            None => pending().await,
        }
    };
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        outcome = supervised => outcome,
        () = has_left => Err(anyhow!(CRASHED)),
        never = reloader.follow(hangup) => match never {},
    };
    stopping.cancel();
    match ground {
        Ground::Here(post) => post.stop().await,
        Ground::Discovered(discovery) => discovery.stop().await,
    }
    stop_api.cancel();
    // A client that holds its request open does not hold up the exit.
    let _ = timeout(API_GRACE, server).await;
    info!("stopped");
    outcome
}
