//! `AdminService`: the caches, and what they know.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status};

use super::{
    api::Api,
    backup,
    paging::{page, page_size},
    parse::{self, Refusal},
    streams::StreamPermit,
    views,
};
use crate::{
    engine::PlanJob,
    model::Invalid,
    server::{auth::Caller, replica::forward, status::Reply},
    wire::pb,
};

#[tonic::async_trait]
impl pb::admin_service_server::AdminService for Api {
    type BackupStream = BoxStream<'static, Result<pb::BackupResponse, Status>>;

    async fn put_cache(
        &self,
        request: Request<pb::PutCacheRequest>,
    ) -> Reply<pb::PutCacheResponse> {
        let (caller, request) = Caller::and_message(request)?;
        let name = parse::cache_name(&request.cache)?;
        let (overrides, settings) = parse::settings(request.settings.unwrap_or_default())?;
        let owned_name = name.to_owned();
        let cache = match &self.replica {
            Some(replica) => {
                replica.put_cache(owned_name, overrides).await?;
                replica.describe_put(&caller, name).await
            }
            None => {
                let handle = self.node.write(move |writer, node| {
                    writer.put_cache(node, &owned_name, overrides, settings)
                });
                Some(views::cache(&*handle.await?))
            }
        };
        tracing::info!(cache = name, "put a cache");
        Ok(Response::new(pb::PutCacheResponse { cache }))
    }

    async fn get_cache(
        &self,
        request: Request<pb::GetCacheRequest>,
    ) -> Reply<pb::GetCacheResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, admin.get_cache);
        let handle = self.node.cache(&caller, &request.cache)?;
        let cache = Some(views::cache(&handle));
        Ok(Response::new(pb::GetCacheResponse { cache }))
    }

    async fn list_caches(
        &self,
        request: Request<pb::ListCachesRequest>,
    ) -> Reply<pb::ListCachesResponse> {
        let (caller, request) = Caller::and_message(request)?;
        let (after, size) = (&request.page_token, page_size(request.page_size));
        let caches: Vec<pb::Cache> = match &self.replica {
            Some(replica) => replica.describe_after(&caller, after, size + 1).await,
            None => self
                .node
                .caches_after(after, size + 1)
                .iter()
                .map(|handle| views::cache(handle))
                .collect(),
        };
        let (caches, next_page_token) = page(caches, size, |cache| cache.name.clone());
        Ok(Response::new(pb::ListCachesResponse {
            caches,
            next_page_token,
        }))
    }

    async fn delete_cache(
        &self,
        request: Request<pb::DeleteCacheRequest>,
    ) -> Reply<pb::DeleteCacheResponse> {
        let (caller, request) = Caller::and_message(request)?;
        if request.cache.is_empty() {
            return Err(Refusal::required("cache").into());
        }
        let name = parse::cache_name(&request.cache)?.to_owned();
        match &self.replica {
            Some(replica) => replica.delete_cache(name).await?,
            None => {
                self.node
                    .write(move |writer, node| {
                        writer.delete_cache(node, &node.cache(&caller, &name)?)
                    })
                    .await?
            }
        }
        tracing::info!(cache = request.cache, "deleted a cache");
        Ok(Response::new(pb::DeleteCacheResponse {}))
    }

    async fn get_stats(
        &self,
        request: Request<pb::GetStatsRequest>,
    ) -> Reply<pb::GetStatsResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, admin.get_stats);
        let handle = self.node.cache(&caller, &request.cache)?;
        self.node
            .reader
            .run(move |()| Response::new(views::stats(&handle)))
            .await
    }

    async fn get_popularity(
        &self,
        request: Request<pb::GetPopularityRequest>,
    ) -> Reply<pb::GetPopularityResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, admin.get_popularity);
        let handle = self.node.cache(&caller, &request.cache)?;
        let video = parse::video(&self.node.catalog.read(), &request.video)?.clone();
        let renditions = match request.rendition.as_str() {
            "" => video.renditions.clone(),
            id => vec![Arc::clone(parse::rendition(&video, id)?)],
        };
        self.node
            .reader
            .run(move |()| Response::new(views::popularity(&handle, &video, &renditions)))
            .await
    }

    async fn get_plan(&self, request: Request<pb::GetPlanRequest>) -> Reply<pb::GetPlanResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, admin.get_plan);
        let handle = self.node.cache(&caller, &request.cache)?;
        let first_rank = match request.page_token.as_str() {
            "" => Ok(0),
            token => token
                .parse()
                .map_err(|_| Invalid::new("page_token", "is not from GetPlan")),
        };
        Ok(Response::new(views::plan(
            &handle,
            first_rank?,
            page_size(request.page_size),
        )))
    }

    async fn replan(&self, request: Request<pb::ReplanRequest>) -> Reply<pb::ReplanResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, admin.replan);
        let (handle, clock) = (self.node.cache(&caller, &request.cache)?, self.node.clock);
        let summary = self.node.planner.run(move |()| {
            if request.dry_run {
                let job = PlanJob::to_preview(&mut handle.throttled(), clock.now())?;
                Some(handle.preview_plan(job))
            } else {
                let job = PlanJob::to_apply(&mut handle.throttled(), clock.now())?;
                Some(handle.run_plan(clock.now(), job))
            }
        });
        let no_l2 = || Status::failed_precondition("cache: its policy makes no plans");
        let summary = summary.await?.ok_or_else(no_l2)?;
        let plan = Some(views::plan_summary(&summary, summary.made_at));
        Ok(Response::new(pb::ReplanResponse { plan }))
    }

    async fn get_server(&self, _: Request<pb::GetServerRequest>) -> Reply<pb::GetServerResponse> {
        let caches = self
            .replica
            .as_ref()
            .map_or_else(|| self.node.cache_count(), |replica| replica.cache_count())
            as u64;
        let catalog = self.node.catalog.read();
        Ok(Response::new(pb::GetServerResponse {
            version: env!("CARGO_PKG_VERSION").into(),
            request_clock: self.node.clock.follows_requests(),
            videos: catalog.video_count() as u64,
            gops: catalog.gop_count() as u64,
            caches,
        }))
    }

    async fn backup(&self, request: Request<pb::BackupRequest>) -> Reply<Self::BackupStream> {
        let (caller, _) = Caller::and_message(request)?;
        let lease = StreamPermit::new(&self.node, &caller)?;
        Ok(Response::new(lease.guard(backup::stream(self).await?)))
    }
}
