//! The read-only status page. The script builds it from `status.json`, as text and never as markup.

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{RawQuery, State},
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use serde_json::{Map, Value, json};
use tokio::{sync::Mutex, time::Instant};

use super::{endpoint::Endpoint, records, status::Status, trace::trace, transaction};
use crate::{
    error::{Result, within},
    observe::Board,
    pg::Pool,
    pipeline::{Context, Spec, relay::identity},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
/// However many people look, the database is asked no more often than this.
const FRESH: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(10);

#[rustfmt::skip]
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
    ("/icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

struct Page {
    context: Context,
    board: Board,
    latest: Option<(Instant, StatusCode, String)>,
    /// Each pipeline's other end by its id and revision, since describing it reads secret files.
    endpoints: HashMap<(i32, i64), String>,
}

pub fn routes(context: Context, board: Board) -> Router {
    let searches = Arc::new(Mutex::new(context.pool.clone()));
    let page = Page {
        context,
        board,
        latest: None,
        endpoints: HashMap::new(),
    };
    let mut routes = Router::new()
        .route("/status.json", get(status))
        .route("/trace.json", get(search).with_state(searches));
    for &(path, content_type, body) in FILES {
        routes = routes.route(
            path,
            get(move || async move { (headers(content_type), body) }),
        );
    }
    routes.with_state(Arc::new(Mutex::new(page)))
}

fn headers(content_type: &'static str) -> [(header::HeaderName, &'static str); 4] {
    [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ]
}

async fn status(State(page): State<Arc<Mutex<Page>>>) -> impl IntoResponse {
    let mut page = page.lock().await;
    let (at, code, body) = match page.latest.take() {
        Some(latest) if latest.0.elapsed() < FRESH => latest,
        _ => {
            let (code, body) = match within(DEADLINE, "reading the status", page.read()).await {
                Ok(status) => (StatusCode::OK, status),
                Err(error) => (
                    StatusCode::SERVICE_UNAVAILABLE,
                    json!({"error": error.to_string()}),
                ),
            };
            (Instant::now(), code, body.to_string())
        }
    };
    page.latest = Some((at, code, body.clone()));
    (code, headers("application/json"), body)
}

/// One at a time and not for long, since finding an event id reads the messages.
async fn search(
    State(pool): State<Arc<Mutex<Pool>>>,
    RawQuery(query): RawQuery,
) -> impl IntoResponse {
    let query = query.unwrap_or_default();
    let wanted = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "id");
    let wanted = wanted
        .map(|(_, id)| id.replace('\0', ""))
        .unwrap_or_default();
    let found = within(DEADLINE, "the search", async {
        let pool = pool.lock().await;
        let connection = pool.get().await?;
        let search = async {
            connection
                .batch("SET LOCAL statement_timeout = '5s'")
                .await?;
            trace(&connection, &wanted).await
        };
        transaction(&connection, false, search).await
    });
    let (code, body) = match found.await {
        Ok(messages) => (StatusCode::OK, json!({"messages": messages})),
        Err(error) => {
            let (code, error) = match error.sqlstate() {
                Some("P0002") => (StatusCode::NOT_FOUND, error),
                Some("57014") => (
                    StatusCode::SERVICE_UNAVAILABLE,
                    error.with_fix("pg-tide trace has no time limit"),
                ),
                _ => (StatusCode::SERVICE_UNAVAILABLE, error),
            };
            (code, json!({"error": error.message(), "fix": error.fix()}))
        }
    };
    (code, headers("application/json"), body.to_string())
}

impl Page {
    async fn read(&mut self) -> Result<Value> {
        let connection = self.context.pool.get().await?;
        let mut status = json!(Status::read(&connection).await?);
        let history: Vec<Value> = records(&connection, include_str!("history.sql"), &[]).await?;
        status["history"] = history.into();
        status["endpoints"] = self.describe(&Spec::load_all(&connection).await?).into();
        status["relay"] = json!({
            "name": identity(),
            "version": env!("CARGO_PKG_VERSION"),
            "database": self.context.host.database.describe(),
            "unready": self.board.unready(),
        });
        Ok(status)
    }

    fn describe(&mut self, specs: &[Spec]) -> Map<String, Value> {
        let mut known = std::mem::take(&mut self.endpoints);
        let mut described = Map::new();
        for spec in specs {
            let key = (spec.id, spec.revision);
            let configure = || Some(Endpoint::configure(spec, &self.context).ok()?.describe());
            if let Some(description) = known.remove(&key).or_else(configure) {
                described.insert(spec.name.clone(), description.clone().into());
                self.endpoints.insert(key, description);
            }
        }
        described
    }
}
