//! `cuepoint import`

use std::{
    env,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use serde::Serialize;
use url::Url;

use super::{
    ServerArgs, client_runtime,
    output::{clock, say, say_json, table},
    print_error,
    source::FilesAndHttp,
};
use crate::{
    manifest::{Importer, Site},
    model::{Bytes, RenditionSpec, SliceSize, VideoSpec, units},
    wire::pb,
};

#[derive(Args)]
pub struct Import {
    /// HLS playlists, DASH manifests, and MP4 or WebM files, one for each video
    #[arg(value_name = "PATH|URL", required = true)]
    manifests: Vec<String>,
    /// The video's id [default: the manifest's path from the root, without its extension]
    #[arg(long, value_name = "ID")]
    video: Option<String>,
    /// The folder that the origin serves as "/" [default: the current folder if the manifest is in it, else "/"]
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Text to put before every key, such as "/vod"
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    key_prefix: String,
    /// Sizes segments when nothing else does [default: 3Mbit/s for video, 128kbit/s for audio]
    #[arg(long, value_name = "RATE", value_parser = units::parse_rate)]
    default_bitrate: Option<u64>,
    /// List byte ranges as the slices of this size that the edge caches [default: 1MiB for a file; a
    /// manifest's ranges as they are]
    #[arg(long, value_name = "SIZE")]
    slice_size: Option<SliceSize>,
    /// Show what would be imported. Needs no server, and for a local file fetches nothing
    #[arg(long)]
    dry_run: bool,
    /// Print one line of JSON for each rendition
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Serialize)]
struct JsonRecord<'a> {
    video: &'a str,
    rendition: &'a str,
    gops: usize,
    duration_s: f64,
    bytes: Bytes,
    init_bytes: Bytes,
    estimated_gops: usize,
    live: bool,
    #[serde(skip)]
    first_key: String,
}

impl<'a> JsonRecord<'a> {
    fn new(video: &'a VideoSpec, rendition: &'a RenditionSpec) -> Self {
        let sizes = || rendition.gops.iter().map(|gop| gop.size);
        Self {
            video: &video.id,
            rendition: &rendition.id,
            gops: rendition.gops.len(),
            duration_s: rendition.duration().as_micros() as f64 / 1e6,
            bytes: sizes().map(|size| size.bytes()).sum(),
            init_bytes: rendition.inits.iter().map(|init| init.size.bytes()).sum(),
            estimated_gops: sizes().filter(|size| size.is_estimated()).count(),
            live: video.live,
            first_key: rendition
                .gops
                .first()
                .map(|gop| gop.key.to_string())
                .unwrap_or_default(),
        }
    }

    fn cells(self) -> [String; 5] {
        let about = if self.estimated_gops > 0 { "~" } else { "" };
        let size = format!("{about}{}", units::show_bytes(self.bytes));
        [
            self.rendition.into(),
            self.first_key,
            self.gops.to_string(),
            clock(self.duration_s),
            size,
        ]
    }
}

impl Import {
    /// Goes on past a bad manifest, so that one of them does not hold up a whole library.
    pub fn run(self) -> anyhow::Result<()> {
        let count = self.manifests.len();
        ensure!(
            self.video.is_none() || count == 1,
            "--video names one video, and there are {count} manifests"
        );
        let runtime = client_runtime()?;
        let connection = runtime.block_on(async { self.server.connect() })?;

        let mut ids = foldhash::HashSet::default();
        let mut failed = 0;
        for manifest in &self.manifests {
            let video = self.read(manifest).and_then(|video| {
                ensure!(
                    ids.insert(video.id.clone()),
                    "its id {:?} is that of an earlier manifest; import it alone with --video",
                    video.id
                );
                Ok(video)
            });
            match video.with_context(|| manifest.clone()) {
                Ok(video) if self.dry_run => self.show(&video, "not sent (dry run)")?,
                Ok(video) => {
                    let request = pb::PutVideoRequest {
                        video: Some(video.clone().into()),
                    };
                    let reply = runtime.block_on(connection.catalog().put_video(request));
                    let outcome = match reply
                        .map_err(|status| self.server.explain(status))?
                        .get_ref()
                        .outcome()
                    {
                        pb::PutOutcome::Replaced => "replaced",
                        pb::PutOutcome::Unchanged => "unchanged",
                        pb::PutOutcome::Created | pb::PutOutcome::Unspecified => "added",
                    };
                    self.show(&video, outcome)?;
                }
                Err(error) if count == 1 => return Err(error),
                Err(error) => {
                    print_error(&error);
                    failed += 1;
                }
            }
        }
        ensure!(
            failed == 0,
            "{failed} of {count} manifests were not imported"
        );
        Ok(())
    }

    fn read(&self, manifest: &str) -> anyhow::Result<VideoSpec> {
        let url = url_of(manifest)?;
        let root = match &self.root {
            Some(root) => file_url(root, "/")?,
            None => {
                let here = file_url(&env::current_dir()?, "/")?;
                if url.as_str().starts_with(here.as_str()) {
                    here
                } else {
                    here.join("/")?
                }
            }
        };
        let importer = Importer {
            source: &FilesAndHttp::new(url.scheme() != "file" || !self.dry_run),
            site: &Site {
                root,
                key_prefix: self.key_prefix.clone(),
                keys_have_host: false,
            },
            default_rate_bps: self.default_bitrate,
            slice_size: self.slice_size,
        };
        importer.import_any(&url, self.video.as_deref())
    }

    fn show(&self, video: &VideoSpec, outcome: &str) -> anyhow::Result<()> {
        let mut lines = video
            .renditions
            .iter()
            .map(|rendition| JsonRecord::new(video, rendition));
        if self.json {
            return lines.try_for_each(|line| say_json(&line));
        }
        let live = if video.live {
            "; a live stream, which stays in L1"
        } else {
            ""
        };
        say(format!("{}: {outcome}{live}", video.id))?;
        let has_estimates = lines.clone().any(|line| line.estimated_gops > 0);
        say(table(
            ["rendition", "first key", "GOPs", "length", "size"],
            2,
            lines.map(JsonRecord::cells),
        ))?;
        say(if has_estimates {
            "~ estimated; each GOP's first fill corrects it\n"
        } else {
            ""
        })
    }
}

/// Reads a manifest for a replay. The keys of a local one are whole paths on this machine.
pub fn read_video(manifest: &str) -> anyhow::Result<VideoSpec> {
    let url = url_of(manifest)?;
    let importer = Importer {
        source: &FilesAndHttp::new(url.scheme() != "file"),
        site: &Site {
            root: url.join("/")?,
            key_prefix: String::new(),
            keys_have_host: false,
        },
        default_rate_bps: None,
        slice_size: None,
    };
    importer.import_any(&url, None)
}

fn url_of(manifest: &str) -> anyhow::Result<Url> {
    if manifest.starts_with("http://") || manifest.starts_with("https://") {
        Ok(manifest.parse()?)
    } else {
        file_url(Path::new(manifest), "")
    }
}

/// Links are not followed, since the origin serves a linked file under the link's name.
fn file_url(path: &Path, suffix: &str) -> anyhow::Result<Url> {
    let url = Url::from_file_path(path::absolute(path)?);
    let url = url.map_err(|()| anyhow!("{} is not a usable path", path.display()))?;
    // Parsing it again resolves any "..".
    let url: Url = format!("file:///{}{suffix}", url.path().trim_matches('/')).parse()?;
    Ok(if url.path() == "//" {
        url.join("/")?
    } else {
        url
    })
}
