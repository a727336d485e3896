//! Where NATS is, and how to get in.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, ensure};
use async_nats::{Client, ConnectOptions, ServerAddr};
use serde::{Deserialize, Deserializer};

use crate::{
    model::{Bytes, units},
    text,
};

const NAME_BYTES: usize = 32;
/// Two unanswered pings move the connection to another server, well within a lease.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// `nats://host[:port][,host[:port]...][/name]`. With `tls://`, TLS is required.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    text: String,
    servers: Vec<ServerAddr>,
    /// Deployments with different names share nothing.
    pub name: String,
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Checked first, so that no later error message can repeat a password.
        if text.contains('@') {
            return Err("credentials belong in the [nats] table, not in the URL".into());
        }
        let malformed =
            || format!("{text:?} is not a URL such as nats://host-1:4222,host-2:4222/cuepoint");
        let (scheme, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| ["nats", "tls"].contains(scheme))
            .ok_or_else(malformed)?;
        let rest = rest.replace(&format!(",{scheme}://"), ",");
        let (hosts, name) = rest.split_once('/').unwrap_or((&rest, ""));
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        if name.len() > NAME_BYTES || !name.bytes().all(is_plain) {
            return Err(format!(
                "the name {name:?} may have up to {NAME_BYTES} letters, digits, '_' and '-'"
            ));
        }
        let server = |host: &str| {
            format!("{scheme}://{host}")
                .parse()
                .ok()
                .filter(|_| !host.is_empty())
        };
        Ok(Self {
            text: text.into(),
            servers: hosts
                .split(',')
                .map(server)
                .collect::<Option<_>>()
                .ok_or_else(malformed)?,
            name: if name.is_empty() { "cuepoint" } else { name }.into(),
        })
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The `[nats]` table.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    /// A `.creds` file, with a user's JWT and seed.
    pub credentials_file: Option<PathBuf>,
    pub user: Option<String>,
    /// With no `user`, it holds a token.
    pub password_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// How many NATS servers keep each new bucket.
    pub copies: Option<usize>,
    /// The most that new buckets may hold together.
    #[serde(deserialize_with = "size")]
    pub max_bytes: Option<Bytes>,
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Bytes>, D::Error> {
    let size = units::parse_bytes(&String::deserialize(from)?);
    size.map(Some).map_err(serde::de::Error::custom)
}

impl Access {
    /// Reads the files, and connects to nothing.
    pub fn check(&self) -> anyhow::Result<()> {
        self.options().map(drop)
    }

    pub(super) async fn connect(&self, address: &Address) -> anyhow::Result<Client> {
        let connecting = self.options()?.connect(&address.servers[..]);
        // The error's text already includes its cause, so the chain of causes is dropped.
        connecting
            .await
            .map_err(|error| anyhow::anyhow!("cannot connect to {address}: {error}"))
    }

    fn options(&self) -> anyhow::Result<ConnectOptions> {
        ensure!(
            self.copies.is_none_or(|copies| (1..=5).contains(&copies)),
            "nats.copies: must be 1 to 5"
        );
        ensure!(
            self.max_bytes.is_none_or(|bytes| bytes >= 1 << 20),
            "nats.max_bytes: must be at least 1MiB"
        );
        ensure!(
            self.cert.is_some() == self.key.is_some(),
            "nats: cert and key go together"
        );
        ensure!(
            self.user.is_none() || self.password_file.is_some(),
            "nats.user: needs a password_file"
        );
        let mut options = ConnectOptions::new()
            .name("cuepoint")
            .ping_interval(PING_INTERVAL)
            .connection_timeout(super::REQUEST_TIMEOUT)
            .reconnect_delay_callback(|attempt| {
                if attempt <= 1 {
                    Duration::ZERO
                } else {
                    RECONNECT_PAUSE
                }
            })
            .require_tls(self.ca.is_some() || self.cert.is_some());
        if let Some(path) = &self.credentials_file {
            let given = options.credentials(&read(path)?);
            options = given
                .with_context(|| format!("{} is not a NATS credentials file", path.display()))?;
        }
        if let Some(path) = &self.password_file {
            let secret = read(path)?.trim().to_owned();
            options = match self.user.clone() {
                Some(user) => options.user_and_password(user, secret),
                None => options.token(secret),
            };
        }
        // The client reads these at each connection, so renewed ones need no restart.
        for path in [&self.ca, &self.cert, &self.key].into_iter().flatten() {
            read(path)?;
        }
        if let Some(ca) = self.ca.clone() {
            options = options.add_root_certificates(ca);
        }
        if let Some((cert, key)) = self.cert.clone().zip(self.key.clone()) {
            options = options.add_client_certificate(cert, key);
        }
        Ok(options)
    }
}

fn read(path: &Path) -> anyhow::Result<String> {
    let cannot = || format!("cannot read {}", path.display());
    text::decode(&fs::read(path).with_context(cannot)?).with_context(cannot)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_has_servers_and_a_name() {
        for (text, servers, name) in [
            ("nats://a", 1, "cuepoint"),
            ("tls://a:1,[::1]:2/eu-west", 2, "eu-west"),
            ("nats://a:1,nats://b:2,c/", 3, "cuepoint"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!((address.servers.len(), &*address.name), (servers, name));
        }
    }

    #[test]
    fn bad_address_is_explained_and_no_password_is_repeated() {
        for (text, part) in [
            ("a:4222", "not a URL"),
            ("nats://", "not a URL"),
            ("nats://a,,b", "not a URL"),
            ("nats://a:port", "not a URL"),
            ("nats://a/b.c", "letters, digits"),
            ("nats://me:hunter2@a", "[nats] table"),
        ] {
            let error = text.parse::<Address>().unwrap_err();
            assert!(
                error.contains(part) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }
}
