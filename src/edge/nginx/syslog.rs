//! Receives nginx's log over UDP, and notices when the kernel drops some of it.

use std::{fs, net::SocketAddr};

use anyhow::Context;
use parking_lot::Mutex;
use tokio::{io::Interest, net::UdpSocket};

/// Room for a burst of log lines. The kernel may allow less.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;
const DATAGRAM_BYTES: usize = 1 << 16;
/// So that a flood of lines cannot keep a miss from its verdict.
const LINES_PER_TURN: usize = 1024;

pub struct Syslog {
    socket: UdpSocket,
    /// The same socket. Tokio's would not look for a datagram that its reactor has yet to see.
    direct: std::net::UdpSocket,
    /// Held while reading, so that two readers cannot change the order of the lines.
    buffer: Mutex<Vec<u8>>,
}

impl Syslog {
    pub fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let direct = std::net::UdpSocket::bind(address)
            .with_context(|| format!("cannot listen on {address} (UDP)"))?;
        _ = socket2::SockRef::from(&direct).set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
        direct.set_nonblocking(true)?;
        Ok(Self {
            socket: UdpSocket::from_std(direct.try_clone()?)?,
            direct,
            buffer: Mutex::new(vec![0; DATAGRAM_BYTES]),
        })
    }

    /// Passes on the messages that have arrived. Returns an error once none is left.
    pub fn drain(&self, mut take: impl FnMut(&[u8])) -> std::io::Result<()> {
        let mut buffer = self.buffer.lock();
        for _ in 0..LINES_PER_TURN {
            let length = self.direct.recv(&mut buffer)?;
            take(&buffer[..length]);
        }
        Ok(())
    }

    pub async fn follow(&self, mut take: impl FnMut(&[u8])) {
        while self.socket.readable().await.is_ok() {
            _ = (self.socket).try_io(Interest::READABLE, || self.drain(&mut take));
            tokio::task::yield_now().await;
        }
    }

    /// How many datagrams the kernel has dropped for want of room. Only Linux tells.
    pub fn dropped(&self) -> Option<u64> {
        let address = self.direct.local_addr().ok()?;
        let table = if address.is_ipv4() { "udp" } else { "udp6" };
        let table = fs::read_to_string(format!("/proc/net/{table}")).ok()?;
        let port = format!(":{:04X}", address.port());
        let drops = table.lines().filter_map(|row| {
            let mut columns = row.split_whitespace();
            columns.nth(1).filter(|local| local.ends_with(&port))?;
            columns.last()?.parse::<u64>().ok()
        });
        drops.max()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_datagram_is_either_read_or_counted_as_dropped() {
        let syslog = Syslog::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let nginx = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let (sent, mut read) = (1000, 0);
        for _ in 0..sent {
            nginx
                .send_to(&[0; 60_000], syslog.direct.local_addr().unwrap())
                .unwrap();
        }
        _ = syslog.drain(|_| read += 1);
        assert!(read < sent);
        assert_eq!(syslog.dropped(), Some(sent - read));
    }
}
