//! Real nats-server processes on free loopback ports.

use std::{fs, path::Path};

use tempfile::TempDir;

use super::{Daemon, Link, Run, free_addresses, tool};

pub struct Nats {
    nodes: Vec<Option<Daemon>>,
    addresses: Vec<String>,
    folder: TempDir,
}

impl Nats {
    pub fn single(config: &str, files: &[(&str, &str)]) -> Self {
        Self::start(&free_addresses::<1>(), |_| config.into(), files)
    }

    pub fn cluster() -> Self {
        Self::cluster_of(&free_addresses::<6>())
    }

    /// A cluster with a fourth server that has no JetStream. Returns that server's URL too.
    pub fn cluster_with_a_plain_server() -> (Self, String) {
        let mut nats = Self::cluster_of(&free_addresses::<8>());
        let url = format!("nats://{}", nats.addresses.pop().unwrap());
        (nats, url)
    }

    fn cluster_of(addresses: &[String]) -> Self {
        let (clients, peers) = addresses.split_at(addresses.len() / 2);
        let routes: Vec<String> = peers[..3]
            .iter()
            .map(|peer| format!("nats://{peer}"))
            .collect();
        let config = |node: usize| {
            format!(
                "cluster {{ name: test, no_advertise: true, listen: {:?}, routes: {routes:?} }}",
                peers[node]
            )
        };
        Self::start(clients, config, &[])
    }

    fn start(
        addresses: &[String],
        config: impl Fn(usize) -> String,
        files: &[(&str, &str)],
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let mut nats = Self {
            nodes: addresses.iter().map(|_| None).collect(),
            addresses: addresses.to_vec(),
            folder,
        };
        for (node, address) in addresses.iter().enumerate() {
            let config = format!(
                "server_name: n{node}\nlisten: {address:?}\n\
                 jetstream {{ enabled: {}, store_dir: data{node}, sync_interval: always }}\n{}",
                node < 3,
                config(node)
            );
            fs::write(nats.folder.path().join(format!("{node}.conf")), config).unwrap();
            nats.revive(node);
        }
        nats
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    pub fn revive(&mut self, node: usize) {
        let mut server = tool("nats-server", ["--config", &format!("{node}.conf")]);
        let mut server = Daemon::spawn(server.current_dir(self.folder.path()), "KILL");
        server.until(|log| log.contains("Server is ready").then_some(()));
        self.nodes[node] = Some(server);
    }

    pub fn signal(&self, node: usize, name: &str) {
        self.nodes[node].as_ref().unwrap().signal(name);
    }

    /// Runs `tar` in the first server's folder, while that is stopped.
    pub async fn tar(&mut self, mode: &str, archive: &Path) {
        self.nodes[0].take().unwrap().stop("TERM").await;
        let mut tar = tool("tar", [mode, "--gzip", "--owner=0", "--group=0", "--file"]);
        tar.arg(archive)
            .arg("data0")
            .current_dir(self.folder.path())
            .succeeds();
        self.revive(0);
    }

    /// Replaces the first server's data with an archive, or with nothing.
    pub async fn fall_back_to(&mut self, archive: Option<&Path>) {
        self.kill(0);
        fs::remove_dir_all(self.folder.path().join("data0")).unwrap();
        if let Some(archive) = archive {
            let mut tar = tool("tar", ["--extract", "--gzip", "--file"]);
            tar.arg(archive).current_dir(self.folder.path()).succeeds();
        }
        self.revive(0);
    }

    /// A link to each server, and the store's URL through them.
    pub fn links(&self) -> (Vec<Link>, String) {
        let links: Vec<_> = self.addresses.iter().map(|it| Link::to(it)).collect();
        let addresses = Vec::from_iter(links.iter().map(|link| &*link.address));
        let url = format!("nats://{}", addresses.join(","));
        (links, url)
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.addresses.join(","))
    }

    pub async fn client(&self) -> async_nats::Client {
        async_nats::connect(&self.addresses[0]).await.unwrap()
    }

    #[allow(dead_code, reason = "for the benchmark")]
    pub fn process_ids(&self) -> impl Iterator<Item = u32> {
        self.nodes.iter().flatten().map(Daemon::id)
    }
}
