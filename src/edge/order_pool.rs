//! Sends many orders to the edge side by side, from one thread.
//!
//! A busy edge takes a turn of its event loop for each step of an order, so orders that waited for
//! each other could not keep up with a flood of misses. Here each has a connection of its own, all
//! are written, and then all replies are read.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use anyhow::{Context, ensure};
use http::{HeaderMap, HeaderValue, Method, Response, header};

use super::stored_copy;

/// The most orders that are under way at once.
pub const WIDTH: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(2);
/// A reply to an order is a few headers, and at most a short error page.
const REPLY_BYTES: usize = 8192;
const REPLY_HEADERS: usize = 48;

/// An order whose reply has yet to be read.
pub struct SentOrder {
    connection: TcpStream,
    has_reply_body: bool,
}

pub struct OrderPool {
    address: SocketAddr,
    idle: Vec<TcpStream>,
}

impl OrderPool {
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            idle: Vec::new(),
        }
    }

    /// `headers` must include `Host`.
    pub fn send<'a>(
        &mut self,
        method: &Method,
        uri: &str,
        headers: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> anyhow::Result<SentOrder> {
        let mut request = format!("{method} {uri} HTTP/1.1\r\n");
        for (name, value) in headers {
            HeaderValue::from_str(value)?;
            request.extend([name, ": ", value, "\r\n"]);
        }
        request.push_str("\r\n");
        let mut connection = self.idle.pop().map_or_else(|| self.connect(), Ok)?;
        connection.write_all(request.as_bytes())?;
        Ok(SentOrder {
            connection,
            has_reply_body: method != Method::HEAD,
        })
    }

    pub fn receive(&mut self, mut order: SentOrder) -> anyhow::Result<Response<()>> {
        let (mut buffer, mut filled) = ([0; REPLY_BYTES], 0);
        loop {
            let length = order.connection.read(&mut buffer[filled..])?;
            ensure!(length > 0, "the reply is cut short, or too long");
            filled += length;
            let Some((reply, head_bytes)) = parse_head(&buffer[..filled])? else {
                continue;
            };
            let body_bytes = match stored_copy::header(reply.headers(), "content-length") {
                _ if !order.has_reply_body => 0,
                length => length.parse().context("the reply has no length")?,
            };
            if filled - head_bytes >= body_bytes {
                if stored_copy::header(reply.headers(), header::CONNECTION.as_str()) != "close" {
                    self.idle.push(order.connection);
                }
                return Ok(reply);
            }
        }
    }

    fn connect(&self) -> anyhow::Result<TcpStream> {
        let connection = TcpStream::connect_timeout(&self.address, TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }
}

/// The reply and the length of its head. `None` while that is incomplete.
fn parse_head(bytes: &[u8]) -> anyhow::Result<Option<(Response<()>, usize)>> {
    let mut lines = [httparse::EMPTY_HEADER; REPLY_HEADERS];
    let mut head = httparse::Response::new(&mut lines);
    let httparse::Status::Complete(length) = head.parse(bytes)? else {
        return Ok(None);
    };
    let mut headers = HeaderMap::with_capacity(head.headers.len());
    for line in head.headers.iter() {
        headers.append(
            line.name.parse::<header::HeaderName>()?,
            line.value.try_into()?,
        );
    }
    let mut reply = Response::builder()
        .status(head.code.unwrap_or_default())
        .body(())?;
    *reply.headers_mut() = headers;
    Ok(Some((reply, length)))
}
