//! `cuepoint purge`

use std::time::Duration;

use anyhow::ensure;
use clap::{ArgGroup, Args};

use super::{
    connect::CallArgs,
    output::{check_failures, say, say_json, table, to_json},
};
use crate::{
    model::units::{self, show_bytes},
    wire::pb::{self, purge_request::Target},
};

#[derive(Args)]
#[command(group = ArgGroup::new("target").required(true))]
pub struct Purge {
    /// A video's id
    #[arg(group = "target")]
    video: Option<String>,
    /// One URL, with all its ranges. With no host it is for every host, and with no query for every query
    #[arg(long, group = "target")]
    url: Option<String>,
    /// Every URL that begins with this
    #[arg(long, value_name = "URL", group = "target")]
    prefix: Option<String>,
    /// How long to wait for the edges [default: 3s]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    call: CallArgs,
}

impl Purge {
    pub async fn run(self) -> anyhow::Result<()> {
        let (cache, fleet) = self.call.cache_and_fleet();
        let by_url = (self.url.map(Target::Url)).or(self.prefix.map(Target::Prefix));
        let request = pb::PurgeRequest {
            cache,
            fleet,
            target: self.video.map(Target::Video).or(by_url),
            timeout_s: self.timeout.map(|timeout| timeout.as_secs_f64()),
        };
        let reply = self.call.server.connect()?.admin().purge(request).await;
        let reply = self.call.server.answer(reply)?;
        if self.call.json {
            say_json(&to_json(&reply)?)?;
        } else if !reply.caches.is_empty() {
            let header = ["cache", "state", "objects", "size"];
            say(table(header, 2, reply.caches.iter().map(row)))?;
        }
        check_failures(&reply.failures)?;
        let names = |is_named: fn(&&pb::Purged) -> bool| {
            let caches = reply.caches.iter().filter(is_named);
            Vec::from_iter(caches.map(|purged| &*purged.cache)).join(", ")
        };
        let (late, unsure) = (names(|it| it.pending > 0), names(|it| it.ledger_in_doubt));
        ensure!(
            late.is_empty(),
            "not confirmed by {late}; the evictions stay ordered"
        );
        ensure!(
            unsure.is_empty(),
            "{unsure} may hold more, since the service has lost track; purge again after a reconcile"
        );
        Ok(())
    }
}

fn row(purged: &pb::Purged) -> [String; 4] {
    let state = match (purged.pending, purged.objects) {
        (0, 0) => "nothing matched".into(),
        (0, _) => "done".into(),
        (pending, _) => format!("{pending} unconfirmed"),
    };
    let link = if purged.connected {
        ""
    } else {
        ", edge not connected"
    };
    [
        purged.cache.clone(),
        state + link,
        purged.objects.to_string(),
        show_bytes(purged.size_bytes),
    ]
}
