//! `AdminService`: the caches, and what they know.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status};

use super::{
    api::Api,
    backup, held_videos,
    paging::{page, page_size},
    parse::{self, Refusal},
    pins, purge, scope,
    streams::StreamPermit,
    views,
};
use crate::{
    engine::PlanJob,
    model::Invalid,
    server::{
        auth::Caller, replica::forward, state::settings_change::SettingsChange, status::Reply,
    },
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
        let change = SettingsChange::parse(&request)?;
        let is_for_fleet = !request.fleet.is_empty();
        if is_for_fleet && request.update_mask.is_none() {
            return Err(Invalid::new("update_mask", "is required with a fleet").into());
        }
        let at_one = |name| put_cache(self, &caller, name, change.clone());
        let (mut caches, failures) =
            scope::for_each(self, (&request.cache, &request.fleet), at_one).await?;
        Ok(Response::new(pb::PutCacheResponse {
            cache: caches.pop_if(|_| !is_for_fleet),
            caches,
            failures,
        }))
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
        let caches: Vec<pb::Cache> = match (&self.replica, request.fleet.as_str()) {
            (Some(replica), "") => replica.describe_after(&caller, after, size + 1).await,
            (None, "") => (self.node.caches_after(after, size + 1).iter())
                .map(|handle| views::cache(handle))
                .collect(),
            (replica, fleet) => {
                let mut names = scope::members(self, fleet)?;
                names.retain(|name| name > after);
                names.truncate(size + 1);
                let hosted = |name: &String| Some(views::cache(&*self.node.find_cache(name)?));
                match replica {
                    Some(replica) => replica.describe_all(&caller, &names).await,
                    None => names.iter().filter_map(hosted).collect(),
                }
            }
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

    async fn purge(&self, request: Request<pb::PurgeRequest>) -> Reply<pb::PurgeResponse> {
        let (caller, request) = Caller::and_message(request)?;
        purge::purge(self, &caller, request)
            .await
            .map(Response::new)
    }

    async fn warm(&self, request: Request<pb::WarmRequest>) -> Reply<pb::WarmResponse> {
        let (caller, request) = Caller::and_message(request)?;
        pins::warm(self, &caller, request).await.map(Response::new)
    }

    async fn pin(&self, request: Request<pb::PinRequest>) -> Reply<pb::PinResponse> {
        let (caller, request) = Caller::and_message(request)?;
        pins::pin(self, &caller, request).await.map(Response::new)
    }

    async fn unpin(&self, request: Request<pb::UnpinRequest>) -> Reply<pb::UnpinResponse> {
        let (caller, request) = Caller::and_message(request)?;
        pins::unpin(self, &caller, request).await.map(Response::new)
    }

    async fn list_held_videos(
        &self,
        request: Request<pb::ListHeldVideosRequest>,
    ) -> Reply<pb::ListHeldVideosResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, admin.list_held_videos);
        let (node, handle) = (
            Arc::clone(&self.node),
            self.node.cache(&caller, &request.cache)?,
        );
        let list = move |(): &mut ()| held_videos::list(&node, &handle, &request);
        self.node.reader.run(list).await?.map(Response::new)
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

/// Returns the cache as it now is, unless another call has deleted it meanwhile.
async fn put_cache(
    api: &Api,
    caller: &Caller,
    name: String,
    change: SettingsChange,
) -> Result<Vec<pb::Cache>, Status> {
    let owned_name = name.clone();
    let cache = match &api.replica {
        Some(replica) => {
            replica.put_cache(owned_name, change).await?;
            replica.describe_put(caller, &name).await
        }
        None => {
            let handle =
                (api.node).write(move |writer, node| writer.put_cache(node, &owned_name, &change));
            Some(views::cache(&*handle.await?))
        }
    };
    tracing::info!(cache = name, "put a cache");
    Ok(Vec::from_iter(cache))
}
