//! As much of HTTP/1.1 as a read-only server needs: one request for each connection, and no bodies.

use std::sync::Arc;

pub const HEAD_BYTES_MAX: usize = 16 << 10;
const HEADERS_MAX: usize = 64;

/// The page may load its own files and ask for its own data. No string can become markup or script.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

#[derive(Debug, PartialEq)]
pub struct Request<'a> {
    pub method: &'a str,
    /// Without the query.
    pub path: &'a str,
    pub host: Option<&'a str>,
}

impl<'a> Request<'a> {
    /// `None` until the head is complete.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>, Status> {
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut head = httparse::Request::new(&mut headers);
        match head.parse(bytes) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) if bytes.len() < HEAD_BYTES_MAX => return Ok(None),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(Status::HeadTooLarge),
            Err(_) => return Err(Status::BadRequest),
        }
        let mut hosts = head.headers.iter().filter(|it| it.name.eq_ignore_ascii_case("host"));
        let host = hosts.next().and_then(|header| str::from_utf8(header.value).ok());
        match (head.method, head.path.and_then(|path| path.split('?').next()), hosts.next()) {
            (Some(method), Some(path), None) => Ok(Some(Self { method, path, host })),
            _ => Err(Status::BadRequest),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Status {
    Ok,
    BadRequest,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    HeadTooLarge,
    Unavailable,
}

impl Status {
    fn line(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::Forbidden => "403 Forbidden",
            Self::NotFound => "404 Not Found",
            Self::MethodNotAllowed => "405 Method Not Allowed",
            Self::HeadTooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

/// Clones share the bytes.
#[derive(Clone)]
pub struct Response {
    bytes: Arc<[u8]>,
    head_bytes: usize,
}

impl Response {
    pub fn ok(content_type: &str, body: &str) -> Self {
        Self::new(Status::Ok, content_type, body)
    }

    pub fn text(status: Status, line: &str) -> Self {
        Self::new(status, "text/plain", &format!("{line}\n"))
    }

    fn new(status: Status, content_type: &str, body: &str) -> Self {
        let head = format!(
            "HTTP/1.1 {}\r\n\
             Content-Type: {content_type}; charset=utf-8\r\n\
             Content-Length: {}\r\n\
             Allow: GET, HEAD\r\n\
             Cache-Control: no-store\r\n\
             Connection: close\r\n\
             Content-Security-Policy: {CONTENT_SECURITY_POLICY}\r\n\
             Cross-Origin-Resource-Policy: same-origin\r\n\
             X-Content-Type-Options: nosniff\r\n\r\n",
            status.line(),
            body.len(),
        );
        Self { head_bytes: head.len(), bytes: (head + body).into_bytes().into() }
    }

    pub fn bytes(&self, with_body: bool) -> &[u8] {
        if with_body { &self.bytes } else { &self.bytes[..self.head_bytes] }
    }
}

impl From<Status> for Response {
    fn from(status: Status) -> Self {
        Self::text(status, status.line())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_parsed_once_its_head_is_complete() {
        let bytes = b"GET /metrics?a=b HTTP/1.1\r\nhOsT: [::1]:80\r\n\r\n";
        for end in 0..bytes.len() {
            assert_eq!(Request::parse(&bytes[..end]), Ok(None), "{end}");
        }
        let request = Request { method: "GET", path: "/metrics", host: Some("[::1]:80") };
        assert_eq!(Request::parse(bytes), Ok(Some(request)));
    }
}
