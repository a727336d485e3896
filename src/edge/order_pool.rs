//! Sends the edge many orders at once, from one thread. An order is an HTTP request from the sidecar,
//! such as one that evicts an object. Waiting for each reply in turn is too slow in a flood of
//! misses, so the pool writes a batch of requests and then reads their replies.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use anyhow::{Context, ensure};
use http::{HeaderMap, HeaderValue, Method, Response, header};

use super::stored_copy;

/// The most orders that are under way at once.
const WIDTH: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(2);
/// A reply to an order is a few headers, and at most a short error page.
const REPLY_BYTES: usize = 8192;
const REPLY_HEADERS: usize = 48;

/// How orders share connections.
#[derive(Debug, Clone, Copy)]
pub enum Spread {
    /// Each order has its own connection. nginx needs several passes of its event loop for one
    /// request, and advances all of its connections in each pass.
    SideBySide,
    /// The orders are pipelined on one connection. Varnish wakes a thread for each connection, so
    /// one thread then serves them all.
    Pipelined,
}

pub struct Order {
    request: String,
    has_reply_body: bool,
}

impl Order {
    /// `headers` must include `Host`. Fails if one of them could end its line.
    pub fn new<'a>(
        method: &Method,
        uri: &str,
        headers: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> anyhow::Result<Self> {
        let mut request = format!("{method} {uri} HTTP/1.1\r\n");
        for (name, value) in headers {
            HeaderValue::from_str(value)?;
            request.extend([name, ": ", value, "\r\n"]);
        }
        request.push_str("\r\n");
        Ok(Self {
            request,
            has_reply_body: method != Method::HEAD,
        })
    }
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

    /// Returns the replies in order, up to the first order that got none.
    pub fn send(&mut self, orders: &[Order], spread: Spread) -> Vec<Response<()>> {
        let per_connection = match spread {
            Spread::SideBySide => 1,
            Spread::Pipelined => WIDTH,
        };
        let mut replies = Vec::with_capacity(orders.len());
        for wave in orders.chunks(WIDTH) {
            if self.send_wave(wave, per_connection, &mut replies).is_err() {
                // The usual cause is that the edge has closed a keep-alive connection. It has then
                // probably closed the other idle ones too, so none is reused.
                self.idle.clear();
                break;
            }
        }
        replies
    }

    fn send_wave(
        &mut self,
        wave: &[Order],
        per_connection: usize,
        replies: &mut Vec<Response<()>>,
    ) -> anyhow::Result<()> {
        let written = wave.chunks(per_connection).map(|some| self.write(some));
        let connections = written.collect::<anyhow::Result<Vec<_>>>()?;
        for (mut connection, orders) in connections.into_iter().zip(wave.chunks(per_connection)) {
            let mut unread = Vec::new();
            for order in orders {
                replies.push(read_reply(&mut connection, &mut unread, order)?);
            }
            let closes = |reply: &Response<()>| {
                stored_copy::header(reply.headers(), header::CONNECTION.as_str()) == "close"
            };
            if unread.is_empty() && !replies.last().is_some_and(closes) {
                self.idle.push(connection);
            }
        }
        Ok(())
    }

    fn write(&mut self, orders: &[Order]) -> anyhow::Result<TcpStream> {
        let requests = String::from_iter(orders.iter().map(|order| order.request.as_str()));
        let mut connection = self.idle.pop().map_or_else(|| self.connect(), Ok)?;
        connection.write_all(requests.as_bytes())?;
        Ok(connection)
    }

    fn connect(&self) -> anyhow::Result<TcpStream> {
        let connection = TcpStream::connect_timeout(&self.address, TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        connection.set_nodelay(true)?;
        Ok(connection)
    }
}

/// Reads the reply to one order. A read can also return the start of the next pipelined reply, so
/// `unread` carries those bytes from one call to the next.
fn read_reply(
    connection: &mut impl Read,
    unread: &mut Vec<u8>,
    order: &Order,
) -> anyhow::Result<Response<()>> {
    loop {
        if let Some((reply, head_bytes)) = parse_head(unread)? {
            let body_bytes: usize = match stored_copy::header(reply.headers(), "content-length") {
                _ if !order.has_reply_body => 0,
                length => length.parse().context("the reply has no length")?,
            };
            if unread.len() - head_bytes >= body_bytes {
                unread.drain(..head_bytes + body_bytes);
                return Ok(reply);
            }
        }
        ensure!(unread.len() < REPLY_BYTES, "the reply is too long");
        let mut buffer = [0; REPLY_BYTES];
        let length = connection.read(&mut buffer)?;
        ensure!(length > 0, "the reply is cut short");
        unread.extend_from_slice(&buffer[..length]);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pipelined_replies_are_told_apart_wherever_a_read_ends() {
        let replies = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nabc\
            HTTP/1.1 404 Not Found\r\nContent-Length: 9\r\n\r\n\
            HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\na";
        for cut in 0..replies.len() {
            let (mut connection, mut unread) = (replies[..cut].chain(&replies[cut..]), Vec::new());
            let statuses = [Method::GET, Method::HEAD, Method::GET].map(|method| {
                let order = Order::new(&method, "/", [].into_iter()).unwrap();
                let reply = read_reply(&mut connection, &mut unread, &order);
                reply.ok().map(|reply| reply.status().as_u16())
            });
            assert_eq!(statuses, [Some(200), Some(404), None]);
        }
    }

    #[test]
    fn header_cannot_begin_another_order() {
        let headers = [("key", "a\r\n\r\nGET / HTTP/1.1")];
        assert!(Order::new(&Method::GET, "/", headers.into_iter()).is_err());
    }
}
