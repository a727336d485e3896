//! `CatalogService`: the videos that all caches share.

use tonic::{Request, Response};

use super::{
    api::Api,
    paging::{page, page_size},
    parse::{self, Refusal},
    video_page,
};
use crate::{
    model::{Video, VideoSpec},
    server::{auth::Caller, status::Reply},
    wire::pb,
};

fn summary(video: &Video) -> pb::VideoSummary {
    let renditions = || video.renditions.iter();
    let end = renditions().map(|rendition| rendition.end()).max();
    pb::VideoSummary {
        id: video.id.to_string(),
        renditions: video.renditions.len() as u32,
        gops: video.gop_count() as u64,
        duration_s: end.unwrap_or_default().as_secs_f64(),
        size_bytes: renditions()
            .map(|rendition| rendition.bytes(rendition.gops()))
            .sum(),
        live: video.live,
    }
}

#[tonic::async_trait]
impl pb::catalog_service_server::CatalogService for Api {
    async fn put_video(
        &self,
        request: Request<pb::PutVideoRequest>,
    ) -> Reply<pb::PutVideoResponse> {
        let (caller, request) = Caller::and_message(request)?;
        let given = request.video.ok_or_else(|| Refusal::required("video"))?;
        let parse = |_: &mut _| VideoSpec::try_from(given).and_then(|spec| Video::new(&spec));
        let video = self
            .node
            .writer
            .run(parse)
            .await?
            .map_err(|invalid| invalid.within("video"))?;
        let outcome = match &self.replica {
            Some(replica) => replica.put_video(caller, video).await?,
            None => {
                self.node
                    .write(move |writer, node| writer.put_video(node, &caller, video))
                    .await?
            }
        };
        Ok(Response::new(pb::PutVideoResponse {
            outcome: outcome.into(),
        }))
    }

    async fn get_video(
        &self,
        request: Request<pb::GetVideoRequest>,
    ) -> Reply<pb::GetVideoResponse> {
        let request = request.into_inner();
        if let Some(replica) = &self.replica {
            let is_known = self.node.catalog.read().video(&request.video).is_some();
            replica.check_catalog(is_known).await?;
        }
        let video = parse::video(&self.node.catalog.read(), &request.video)?.clone();
        let read = move |(): &mut ()| {
            let (page, next_page_token) =
                video_page::of(&video, request.page_gops, &request.page_token)?;
            Ok(Response::new(pb::GetVideoResponse {
                video: Some(page.into()),
                next_page_token,
            }))
        };
        self.node.reader.run(read).await?
    }

    async fn list_videos(
        &self,
        request: Request<pb::ListVideosRequest>,
    ) -> Reply<pb::ListVideosResponse> {
        let request = request.into_inner();
        if let Some(replica) = &self.replica {
            replica.check_catalog(true).await?;
        }
        let (videos, next_page_token) = page(
            self.node
                .catalog
                .read()
                .videos_after(&request.page_token)
                .cloned(),
            page_size(request.page_size),
            |video| video.id.to_string(),
        );
        let videos = self
            .node
            .reader
            .run(move |()| videos.iter().map(summary).collect())
            .await?;
        Ok(Response::new(pb::ListVideosResponse {
            videos,
            next_page_token,
        }))
    }

    async fn delete_video(
        &self,
        request: Request<pb::DeleteVideoRequest>,
    ) -> Reply<pb::DeleteVideoResponse> {
        let id = request.into_inner().video;
        match &self.replica {
            Some(replica) => replica.delete_video(id).await?,
            None => {
                self.node
                    .write(move |writer, node| writer.delete_video(node, &id))
                    .await?
            }
        }
        Ok(Response::new(pb::DeleteVideoResponse {}))
    }
}
