//! A TCP proxy that counts its connections, and can swallow all that is sent through it.

use std::{
    net::TcpListener,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use tokio::{io::copy_bidirectional, net::TcpStream, sync::watch};

pub struct Link {
    pub address: String,
    is_open: watch::Sender<bool>,
    connections: Arc<AtomicUsize>,
}

impl Link {
    /// It has a thread of its own, since tests block.
    pub fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let link = Self {
            address: listener.local_addr().unwrap().to_string(),
            is_open: watch::Sender::new(true),
            connections: Arc::default(),
        };
        let (target, mut is_open, count) = (
            target.to_owned(),
            link.is_open.subscribe(),
            Arc::clone(&link.connections),
        );
        let serve = async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            loop {
                tokio::select! {
                    Ok((client, _)) = listener.accept() => {
                        count.fetch_add(1, Relaxed);
                        tokio::spawn(carry(client, target.clone(), is_open.clone()));
                    }
                    changed = is_open.changed() => if changed.is_err() { return },
                }
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        thread::spawn(move || runtime.unwrap().block_on(serve));
        link
    }

    /// While it is not open, connections stay up and nothing passes.
    pub fn set_open(&self, is_open: bool) {
        self.is_open.send_replace(is_open);
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }
}

async fn carry(mut client: TcpStream, target: String, mut is_open: watch::Receiver<bool>) {
    let Ok(mut server) = TcpStream::connect(target).await else {
        return;
    };
    _ = (client.set_nodelay(true), server.set_nodelay(true));
    tokio::select! {
        biased;
        _ = is_open.wait_for(|is_open| !is_open) => {}
        _ = copy_bidirectional(&mut client, &mut server) => return,
    }
    _ = is_open.wait_for(|is_open| *is_open).await;
}
