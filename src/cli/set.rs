//! `cuepoint set`

use anyhow::{Context, anyhow};
use clap::Args;
use prost_types::FieldMask;

use super::{
    connect::CallArgs,
    output::{check_failures, say, say_json, to_json},
};
use crate::{
    engine::Overrides,
    server::parse_setting,
    wire::{self, pb},
};

#[derive(Args)]
pub struct Set {
    /// Settings as the config file has them, such as capacity=50GiB. An empty value is the default
    #[arg(value_name = "NAME=VALUE", required = true)]
    settings: Vec<String>,
    #[command(flatten)]
    call: CallArgs,
}

impl Set {
    pub async fn run(self) -> anyhow::Result<()> {
        let (mut overrides, mut paths) = (Overrides::default(), Vec::new());
        for setting in &self.settings {
            let (name, value) = (setting.split_once('=')).with_context(|| {
                format!("{setting:?} is not NAME=VALUE, such as policy=balanced")
            })?;
            let given =
                parse_setting(name, value).map_err(|problem| anyhow!("{name}: {problem}"))?;
            let field = wire::settings_field(name);
            overrides.copy_field(&field, &given)?;
            paths.push(field);
        }
        let (cache, fleet) = self.call.cache_and_fleet();
        let request = pb::PutCacheRequest {
            cache,
            fleet,
            settings: Some((&overrides).into()),
            update_mask: Some(FieldMask { paths }),
        };
        let reply = self.call.server.connect()?.admin().put_cache(request).await;
        let reply = self.call.server.answer(reply)?;
        if self.call.json {
            say_json(&to_json(&reply)?)?;
        } else {
            for cache in reply.cache.iter().chain(&reply.caches) {
                say(format!("{}: set {}", cache.name, self.settings.join(", ")))?;
            }
        }
        check_failures(&reply.failures)
    }
}
