//! What each request leads to.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::http::{Request, Response, Status};
use super::inquiry::Question;

pub enum Route {
    Reply(Response),
    Ask(Question),
}

pub fn route(request: &Request, shows_keys: bool) -> Route {
    let file = |content_type, body| Route::Reply(Response::ok(content_type, body));
    let forbid = |reason| Route::Reply(Response::text(Status::Forbidden, reason));
    if !matches!(request.method, "GET" | "HEAD") {
        return Route::Reply(Status::MethodNotAllowed.into());
    }
    match request.path {
        "/" => file("text/html", include_str!("page/index.html")),
        "/style.css" => file("text/css", include_str!("page/style.css")),
        "/main.js" => file("text/javascript", include_str!("page/main.js")),
        "/measures.js" => file("text/javascript", include_str!("page/measures.js")),
        "/plot.js" => file("text/javascript", include_str!("page/plot.js")),
        "/healthz" => Route::Ask(Question::Health),
        "/readyz" => Route::Ask(Question::Readiness),
        "/metrics" => Route::Ask(Question::Metrics),
        "/status.json" => Route::Ask(Question::Status),
        "/hotkeys.json" if !shows_keys => forbid("Keys are shown only with --metrics-keys."),
        "/hotkeys.json" if !request.host.is_some_and(cannot_be_rebound) => {
            forbid("Keys are shown only at an IP address or localhost, not at a host name.")
        }
        "/hotkeys.json" => Route::Ask(Question::HotKeys),
        _ => Route::Reply(Status::NotFound.into()),
    }
}

/// Any site can point its own name at this server, and a visitor's browser then lets it read the
/// replies. Such a request still carries that name as its `Host`.
fn cannot_be_rebound(host: &str) -> bool {
    let with_port = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(host, |(name, _)| name);
    match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => name.eq_ignore_ascii_case("localhost") || name.parse::<Ipv4Addr>().is_ok(),
    }
}
