//! The REST API. It reads everything and writes only the registry.

#![expect(unused_qualifications, reason = "in the code that utoipa generates")]

mod dashboard;
mod events;
mod exposition;
mod guard;
mod hotkeys;
mod listener;
mod metrics;
mod mitigation;
mod nodes;
mod problem;
mod slots;
mod status;
mod target;
mod top;

use std::{sync::Arc, time::Instant};

use arc_swap::ArcSwap;
use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::{Method, StatusCode},
    middleware,
    routing::{delete, get, post},
};
pub(crate) use listener::Bounded;
use problem::Problem;
use tokio_util::sync::CancellationToken;
use utoipa::{
    OpenApi,
    openapi::security::{Http, HttpAuthScheme, SecurityScheme},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    config::Config, detect::Policy, fleet::Aggregator, monitor::Outlooks, registry::Registry,
};

const MAX_BODY_BYTES: usize = 64 << 10;

pub(crate) struct Api {
    /// As at the start.
    pub(crate) config: Config,
    pub(crate) policy: Arc<ArcSwap<Policy>>,
    pub(crate) reloaded: Arc<ArcSwap<Reloaded>>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) outlooks: Arc<Outlooks>,
    pub(crate) aggregator: Aggregator,
    pub(crate) stopping: CancellationToken,
    pub(crate) started: Instant,
}

/// What the last reload left.
pub(crate) struct Reloaded {
    pub(crate) token: Option<String>,
    /// Why not all of the files is in force.
    pub(crate) fault: Option<String>,
}

type Shared = State<Arc<Api>>;

#[derive(OpenApi)]
#[openapi(info(title = "hotkey"), security((), ("token" = [])))]
struct Specification;

pub(crate) fn router(api: Api) -> Router {
    let api = Arc::new(api);
    let (mut router, mut specification) = OpenApiRouter::with_openapi(Specification::openapi())
        .routes(routes!(hotkeys::list))
        .routes(routes!(hotkeys::demote))
        .routes(routes!(hotkeys::promote))
        .routes(routes!(hotkeys::stats))
        .routes(routes!(top::top))
        .routes(routes!(nodes::nodes))
        .routes(routes!(slots::slots))
        .routes(routes!(events::events))
        .routes(routes!(status::status))
        .routes(routes!(status::alive))
        .routes(routes!(status::ready))
        .routes(routes!(metrics::metrics))
        .routes(routes!(dashboard::page))
        .split_for_parts();
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    specification.components.get_or_insert_default().add_security_scheme("token", token);
    Problem::describe(&mut specification);
    // A parameter does not match an empty segment, which is the path of the empty key.
    router = router
        .route("/hotkeys/", delete(hotkeys::demote))
        .route("/hotkeys//promote", post(hotkeys::promote))
        .route("/hotkeys//stats", get(hotkeys::stats));
    router
        .route("/dashboard.js", get(dashboard::script))
        .route("/dashboard.css", get(dashboard::style))
        .route("/openapi.json", get(Json(specification)))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(api.clone(), guard::guard))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(api)
}

async fn no_route() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "no such route; try /hotkeys, /top, /nodes or /status, and write a / in a key as %2F",
    )
}

async fn wrong_method(method: Method) -> Problem {
    let detail = format!("this route does not take {method}; the Allow header lists what it takes");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
}
