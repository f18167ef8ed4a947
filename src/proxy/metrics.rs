//! The HTTP side of `--metrics`.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::report::{Figure, Proxy};
use crate::admin::http::{HEAD_BYTES_MAX, Request, Response, Status};
use crate::admin::prometheus::{CONTENT_TYPE, Exposition};

/// Past this many, the oldest makes room.
const CONNECTIONS_MAX: usize = 32;
const LIFETIME: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, proxy: Arc<Proxy>) {
    let mut exchanges = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        exchanges.retain(|it| !it.is_finished());
        if exchanges.len() == CONNECTIONS_MAX {
            exchanges.pop_front().inspect(JoinHandle::abort);
        }
        exchanges.push_back(tokio::spawn(tokio::time::timeout(
            LIFETIME,
            exchange(socket, proxy.clone()),
        )));
    }
}

async fn exchange(mut socket: TcpStream, proxy: Arc<Proxy>) -> io::Result<u64> {
    let mut head = Vec::with_capacity(HEAD_BYTES_MAX);
    let (response, with_body) = loop {
        if socket.read_buf(&mut head).await? == 0 {
            return Ok(0);
        }
        match Request::parse(&head) {
            Ok(None) => {}
            Ok(Some(request)) => break (respond(&request, &proxy), request.method != "HEAD"),
            Err(status) => break (status.into(), true),
        }
    };
    socket.write_all(response.bytes(with_body)).await?;
    socket.shutdown().await?;
    tokio::io::copy(&mut socket.take(HEAD_BYTES_MAX as u64), &mut tokio::io::sink()).await
}

fn respond(request: &Request, proxy: &Proxy) -> Response {
    match (request.method, request.path) {
        ("GET" | "HEAD", "/metrics") => Response::ok(CONTENT_TYPE, &scrape(proxy)),
        ("GET" | "HEAD", "/readyz") if proxy.is_draining() => {
            Response::text(Status::Unavailable, "draining")
        }
        ("GET" | "HEAD", "/healthz" | "/readyz") => Response::text(Status::Ok, "ok"),
        ("GET" | "HEAD", _) => Status::NotFound.into(),
        _ => Status::MethodNotAllowed.into(),
    }
}

fn scrape(proxy: &Proxy) -> String {
    let (own, pools) = (proxy.figures(), proxy.pool_reports());
    let mut samples: Vec<(&str, &Figure, Vec<_>)> =
        own.iter().map(|it| ("", it, Vec::new())).collect();
    for pool in &pools {
        samples.extend(pool.figures.iter().map(|it| ("pool_", it, vec![("pool", &*pool.name)])));
        for (address, role, figures) in &pool.nodes {
            let labels = vec![("pool", &*pool.name), ("node", address), ("role", role)];
            samples.extend(figures.iter().map(|it| ("node_", it, labels.clone())));
        }
    }
    // The samples of one family must stand together.
    samples.sort_by_key(|&(scope, &(name, ..), _)| (scope, name));
    let mut out = Exposition::default();
    for family in samples.chunk_by(|a, b| (a.0, a.1.0) == (b.0, b.1.0)) {
        let (scope, &(name, is_counter, help, _), _) = family[0];
        let (name, ending) =
            (name.trim_start_matches("total_"), if is_counter { "_total" } else { "" });
        out.begin_named(format!("corecache_proxy_{scope}{name}{ending}"), is_counter, help);
        family.iter().for_each(|(_, figure, labels)| out.sample(labels, Some(figure.3)));
    }
    out.into_text()
}
