//! Accepts connections up to a limit, with the TLS certificate that is in force.

use std::{
    convert::Infallible,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{Stream, StreamExt};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::Sleep,
};
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::either::Either;
use tonic::transport::server::Connected;

use crate::server::limits;

/// Detects a dead edge, whose Watch would otherwise keep being sent prefetches.
pub const KEEPALIVE: Duration = Duration::from_secs(20);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The length of HTTP/2's preface. Once that has arrived, keepalive pings detect a dead connection.
const PREFACE_BYTES: usize = 24;

pub struct Connection {
    stream: Either<TcpStream, Box<tokio_rustls::server::TlsStream<TcpStream>>>,
    preface_left: usize,
    preface_deadline: Pin<Box<Sleep>>,
    _place: OwnedSemaphorePermit,
}

/// Listens until the stream is dropped. `tls` is asked for each connection.
pub fn incoming(
    listener: TcpListener,
    tls: impl Fn() -> Option<TlsAcceptor> + Send + Sync + 'static,
) -> impl Stream<Item = Result<Connection, Infallible>> {
    let (ready, connections) = mpsc::channel(16);
    tokio::spawn(async move {
        tokio::select! {
            () = ready.closed() => {}
            never = accept(&listener, &tls, &ready) => match never {},
        }
    });
    ReceiverStream::new(connections).map(Ok)
}

async fn accept(
    listener: &TcpListener,
    tls: &impl Fn() -> Option<TlsAcceptor>,
    ready: &mpsc::Sender<Connection>,
) -> Infallible {
    let places = Arc::new(Semaphore::new(limits::CONNECTIONS));
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(error) => {
                // The process is probably out of file descriptors, so an immediate retry would fail
                // too.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            }
        };
        let Ok(place) = Arc::clone(&places).try_acquire_owned() else {
            continue;
        };
        let (tls, ready) = (tls(), ready.clone());
        tokio::spawn(async move {
            match handshake(socket, tls, place).await {
                Ok(connection) => _ = ready.send(connection).await,
                Err(error) => tracing::debug!(%error, "a handshake failed"),
            }
        });
    }
}

async fn handshake(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    place: OwnedSemaphorePermit,
) -> io::Result<Connection> {
    socket.set_nodelay(true)?;
    let stream = match tls {
        None => Either::Left(socket),
        Some(tls) => Either::Right(Box::new(
            tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await??,
        )),
    };
    Ok(Connection {
        stream,
        preface_left: PREFACE_BYTES,
        preface_deadline: Box::pin(tokio::time::sleep(HANDSHAKE_TIMEOUT)),
        _place: place,
    })
}

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.preface_left > 0 && self.preface_deadline.as_mut().poll(context).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.preface_left = self
            .preface_left
            .saturating_sub(buffer.filled().len() - before);
        poll
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
