//! The small part of HTTP that the server speaks: one `GET`, `HEAD` or `OPTIONS` request for each
//! connection, with an optional Basic login.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

/// The limit on a request's head. A head can be long, because browsers also send the cookies of
/// every other port on the host.
pub const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 64;

/// The content type of plain replies.
pub const TEXT: &str = "text/plain; charset=utf-8";

/// The headers of every response. The content security policy lets the status page run its own
/// script and call its own server, and nothing else.
const COMMON_HEADERS: &str = "Connection: close\r\n\
    Cache-Control: no-store\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Content-Security-Policy: default-src 'none'; script-src 'unsafe-inline'; \
    style-src 'unsafe-inline'; img-src data:; connect-src 'self'\r\n";

/// The parts of a request that decide its answer.
pub struct HttpRequest<'a> {
    /// The path, without the query string.
    pub path: &'a str,
    pub wants_body: bool,
    /// The `user:password` of the `Authorization` header, if there is such a header. It is empty if
    /// the header is not a valid Basic login.
    pub login: Option<Vec<u8>>,
}

/// Parses a request's head. Returns `None` while the head is incomplete, and the status to answer
/// with if the request is refused.
pub fn parse(input: &[u8]) -> Option<Result<HttpRequest<'_>, HttpStatus>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    match head.parse(input) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(_) if input.len() < MAX_HEAD_BYTES => return None,
        Ok(_) | Err(httparse::Error::TooManyHeaders) => return Some(Err(HttpStatus::HeadTooLarge)),
        Err(_) => return Some(Err(HttpStatus::BadRequest)),
    }
    // HAProxy's health check uses OPTIONS unless it is configured otherwise.
    if !matches!(head.method, Some("GET" | "HEAD" | "OPTIONS")) {
        return Some(Err(HttpStatus::MethodNotAllowed));
    }
    let target = head.path.unwrap_or_default();
    let authorization =
        (head.headers.iter()).find(|h| h.name.eq_ignore_ascii_case("authorization"));
    Some(Ok(HttpRequest {
        path: path_of(target),
        wants_body: head.method != Some("HEAD"),
        login: authorization.map(|header| basic_login(header.value).unwrap_or_default()),
    }))
}

/// Returns the path of a request's target. The target can be a whole URL, as a proxy sends it.
fn path_of(target: &str) -> &str {
    let target = target.split_once('?').map_or(target, |(path, _)| path);
    match target
        .split_once("://")
        .filter(|_| !target.starts_with('/'))
    {
        Some((_, rest)) => rest.find('/').map_or("/", |start| &rest[start..]),
        None => target,
    }
}

fn basic_login(authorization: &[u8]) -> Option<Vec<u8>> {
    let (scheme, encoded) = authorization.split_at_checked("Basic ".len())?;
    let login = BASE64_STANDARD.decode(encoded.trim_ascii()).ok()?;
    scheme.eq_ignore_ascii_case(b"Basic ").then_some(login)
}

/// The status codes that the server sends.
#[derive(Clone, Copy)]
pub enum HttpStatus {
    Ok,
    BadRequest,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    HeadTooLarge,
    Unavailable,
}

impl HttpStatus {
    fn line(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::Unauthorized => "401 Unauthorized",
            Self::Forbidden => "403 Forbidden",
            Self::NotFound => "404 Not Found",
            Self::MethodNotAllowed => "405 Method Not Allowed",
            Self::HeadTooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }

    fn headers(self) -> &'static str {
        match self {
            Self::Unauthorized => "WWW-Authenticate: Basic realm=\"ringcached\"\r\n",
            Self::MethodNotAllowed => "Allow: GET, HEAD, OPTIONS\r\n",
            Self::Ok
            | Self::BadRequest
            | Self::Forbidden
            | Self::NotFound
            | Self::HeadTooLarge
            | Self::Unavailable => "",
        }
    }
}

/// A whole response.
pub struct Response {
    status: HttpStatus,
    content_type: &'static str,
    body: String,
}

impl From<HttpStatus> for Response {
    fn from(status: HttpStatus) -> Self {
        Self::new(status, TEXT, format!("{}\n", status.line()))
    }
}

impl Response {
    /// Creates a response with the given body.
    pub fn new(status: HttpStatus, content_type: &'static str, body: impl Into<String>) -> Self {
        Self {
            status,
            content_type,
            body: body.into(),
        }
    }

    /// Returns the bytes to send. `with_body` is false for the answer to a `HEAD` request.
    pub fn encode(&self, with_body: bool) -> Vec<u8> {
        let message = format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\n{}{COMMON_HEADERS}\r\n{}",
            self.status.line(),
            self.content_type,
            self.body.len(),
            self.status.headers(),
            if with_body { &self.body } else { "" },
        );
        message.into_bytes()
    }
}
