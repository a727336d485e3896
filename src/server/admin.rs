//! `AdminService`: the caches, and what they know.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::{
    Api, Reply,
    hosted::Hosted,
    node::blocking,
    paging::{page, page_size},
    parse::{self, Refusal},
    views,
};
use crate::{model::Invalid, wire::pb};

#[tonic::async_trait]
impl pb::admin_service_server::AdminService for Api {
    async fn put_cache(
        &self,
        request: Request<pb::PutCacheRequest>,
    ) -> Reply<pb::PutCacheResponse> {
        let request = request.into_inner();
        let name = parse::cache_name(&request.cache)?.to_owned();
        let (overrides, settings) = parse::settings(request.settings.unwrap_or_default())?;
        let hosted = self
            .node
            .write(move |node| node.put_cache(&name, overrides, settings))
            .await?;
        tracing::info!(cache = &*hosted.name, "put a cache");
        let cache = Some(views::cache(&hosted));
        Ok(Response::new(pb::PutCacheResponse { cache }))
    }

    async fn get_cache(
        &self,
        request: Request<pb::GetCacheRequest>,
    ) -> Reply<pb::GetCacheResponse> {
        let hosted = self.node.cache(&request.get_ref().cache)?;
        let cache = Some(views::cache(&hosted));
        Ok(Response::new(pb::GetCacheResponse { cache }))
    }

    async fn list_caches(
        &self,
        request: Request<pb::ListCachesRequest>,
    ) -> Reply<pb::ListCachesResponse> {
        let (request, name) = (request.into_inner(), |hosted: &Arc<Hosted>| {
            hosted.name.to_string()
        });
        let size = page_size(request.page_size);
        let (caches, next_page_token) = page(
            self.node.caches_after(&request.page_token, size + 1),
            size,
            name,
        );
        let caches = caches.iter().map(|hosted| views::cache(hosted)).collect();
        Ok(Response::new(pb::ListCachesResponse {
            caches,
            next_page_token,
        }))
    }

    async fn delete_cache(
        &self,
        request: Request<pb::DeleteCacheRequest>,
    ) -> Reply<pb::DeleteCacheResponse> {
        let name = request.into_inner().cache;
        if name.is_empty() {
            return Err(Refusal::required("cache").into());
        }
        self.node
            .write(move |node| node.delete_cache(&name))
            .await?;
        Ok(Response::new(pb::DeleteCacheResponse {}))
    }

    async fn get_stats(
        &self,
        request: Request<pb::GetStatsRequest>,
    ) -> Reply<pb::GetStatsResponse> {
        let hosted = self.node.cache(&request.get_ref().cache)?;
        blocking(move || Ok(Response::new(views::stats(&hosted)))).await
    }

    async fn get_popularity(
        &self,
        request: Request<pb::GetPopularityRequest>,
    ) -> Reply<pb::GetPopularityResponse> {
        let request = request.into_inner();
        let hosted = self.node.cache(&request.cache)?;
        let video = parse::video(&self.node.catalog.read(), &request.video)?.clone();
        let renditions = match request.rendition.as_str() {
            "" => video.renditions.clone(),
            id => vec![Arc::clone(parse::rendition(&video, id)?)],
        };
        blocking(move || {
            Ok(Response::new(views::popularity(
                &hosted,
                &video,
                &renditions,
            )))
        })
        .await
    }

    async fn get_plan(&self, request: Request<pb::GetPlanRequest>) -> Reply<pb::GetPlanResponse> {
        let request = request.into_inner();
        let hosted = self.node.cache(&request.cache)?;
        let first_rank = match request.page_token.as_str() {
            "" => Ok(0),
            token => token
                .parse()
                .map_err(|_| Invalid::new("page_token", "is not from GetPlan")),
        };
        Ok(Response::new(views::plan(
            &hosted,
            first_rank?,
            page_size(request.page_size),
        )))
    }

    async fn replan(&self, request: Request<pb::ReplanRequest>) -> Reply<pb::ReplanResponse> {
        let request = request.into_inner();
        let hosted = self.node.cache(&request.cache)?;
        let turn = self
            .node
            .turn_to_plan(Arc::clone(&hosted.planning).lock_owned().await)
            .await;
        let now = self.node.clock.now();
        blocking(move || {
            let _turn = turn;
            let summary = if request.dry_run {
                let plan = hosted
                    .with(|cache| cache.plan_job(now))
                    .map(|job| job.run());
                plan.map(|plan| hosted.with(|cache| cache.preview(&plan)))
            } else {
                let job = hosted.with(|cache| cache.plan_now(now));
                job.map(|job| hosted.run_plan(now, job))
            };
            let no_l2 = || Status::failed_precondition("cache: its policy makes no plans");
            let summary = summary.ok_or_else(no_l2)?;
            let plan = Some(views::plan_summary(&summary, summary.made_at));
            Ok(Response::new(pb::ReplanResponse { plan }))
        })
        .await
    }

    async fn get_server(&self, _: Request<pb::GetServerRequest>) -> Reply<pb::GetServerResponse> {
        let caches = self.node.cache_count() as u64;
        let catalog = self.node.catalog.read();
        Ok(Response::new(pb::GetServerResponse {
            version: env!("CARGO_PKG_VERSION").into(),
            request_clock: self.node.clock.follows_requests(),
            videos: catalog.video_count() as u64,
            gops: catalog.gop_count() as u64,
            caches,
        }))
    }
}
