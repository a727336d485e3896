//! Receives nginx's log over UDP, and notices when the kernel drops some of it.

use std::{
    fs, io,
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::Context;
use parking_lot::Mutex;

/// Room for a burst of log lines. The kernel may allow less.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;
const DATAGRAM_BYTES: usize = 1 << 16;
/// So that a flood of lines cannot keep a miss from its verdict.
const LINES_PER_TURN: usize = 1024;
/// Linux's default buffer holds about 300 lines, so this is enough for 60,000 a second.
const POLL_INTERVAL: Duration = Duration::from_millis(4);

pub struct Syslog {
    socket: UdpSocket,
    /// Held while reading, so that two readers cannot change the order of the lines.
    buffer: Mutex<Vec<u8>>,
}

impl Syslog {
    pub fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let socket = UdpSocket::bind(address)
            .with_context(|| format!("cannot listen on {address} (UDP)"))?;
        _ = socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            buffer: Mutex::new(vec![0; DATAGRAM_BYTES]),
        })
    }

    /// Passes on the messages that have arrived, and returns how many those were.
    pub fn drain(&self, mut take: impl FnMut(&[u8])) -> usize {
        let mut buffer = self.buffer.lock();
        for count in 0..LINES_PER_TURN {
            match self.socket.recv(&mut buffer) {
                Ok(length) => take(&buffer[..length]),
                Err(_) => return count,
            }
        }
        LINES_PER_TURN
    }

    /// Waking the sidecar costs nginx more than all the rest of a line does. So while lines keep
    /// coming, nothing waits on the socket, and it is polled instead.
    pub async fn follow(&self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        loop {
            match self.drain(&mut take) {
                0 => {
                    let watched = tokio::net::UdpSocket::from_std(self.socket.try_clone()?)?;
                    watched.readable().await?;
                }
                LINES_PER_TURN => tokio::task::yield_now().await,
                _ => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    /// How many datagrams the kernel has dropped for want of room. Only Linux tells.
    pub fn dropped(&self) -> Option<u64> {
        let address = self.socket.local_addr().ok()?;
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
        let nginx = UdpSocket::bind("127.0.0.1:0").unwrap();
        let (sent, mut read) = (1000, 0);
        for _ in 0..sent {
            nginx
                .send_to(&[0; 60_000], syslog.socket.local_addr().unwrap())
                .unwrap();
        }
        syslog.drain(|_| read += 1);
        assert!(read < sent);
        assert_eq!(syslog.dropped(), Some(sent - read));
    }
}
