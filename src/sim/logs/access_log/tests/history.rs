//! One history of viewing, and the ways in which sites name it and edges log it.

use chrono::DateTime;
use fastrand::Rng;
use serde_json::json;

use crate::model::Fingerprint;

pub const TITLES: [&str; 5] = ["harbour", "infinity", "blue-moon", "ep12", "1984"];
const SEGMENTS: u64 = 70;
const SOUND: usize = 2;

#[derive(Clone, Copy)]
pub struct Hit {
    pub second: i64,
    pub viewer: u8,
    pub title: usize,
    /// Two of picture, and then the sound.
    pub rendition: usize,
    pub segment: u64,
}

pub struct History {
    pub hits: Vec<Hit>,
    pub starts: u64,
}

impl History {
    /// Segments play for 6 s. Viewers fetch three at once and then keep pace, switch quality, seek,
    /// and go on to other titles.
    pub fn random(random: &mut Rng) -> Self {
        let (mut hits, mut starts) = (Vec::new(), 0);
        for viewer in 0..24 {
            let mut second = 1_797_760_800 + random.i64(0..4000);
            for title in random.choose_multiple(0..TITLES.len(), 1 + usize::from(viewer % 3 == 0)) {
                let mut rendition = random.usize(0..2);
                for first in [0, random.u64(25..50)]
                    .into_iter()
                    .take(random.usize(1..=2))
                {
                    starts += 1;
                    for (index, segment) in (first..first + random.u64(12..20)).enumerate() {
                        second += if index < 3 { 0 } else { 6 };
                        rendition ^= usize::from(index > 0 && random.u8(0..12) == 0);
                        hits.extend([rendition, SOUND].map(|rendition| Hit {
                            second,
                            viewer,
                            title,
                            rendition,
                            segment,
                        }));
                    }
                    second += 5;
                }
            }
        }
        hits.sort_by_key(|hit| hit.second);
        Self { hits, starts }
    }
}

fn digest(numbers: &[u64]) -> u64 {
    Fingerprint(1).then(numbers).0
}

impl Hit {
    pub fn size(&self) -> u64 {
        let usual = [600_000, 2_000_000, 90_000][self.rendition];
        usual + digest(&[self.title as u64, self.rendition as u64, self.segment]) % (usual / 4)
    }

    fn offset(&self) -> u64 {
        (0..self.segment)
            .map(|segment| Self { segment, ..*self }.size())
            .sum::<u64>()
            + 900
    }

    fn ticks(&self) -> u64 {
        match self.rendition {
            SOUND => self.segment * 288_000 / 1024 * 1024,
            _ => self.segment * 540_000,
        }
    }

    fn token(&self) -> u64 {
        digest(&[self.viewer.into(), self.title as u64])
    }

    fn address(&self) -> String {
        format!("192.0.2.{}", self.viewer)
    }

    fn time(&self, layout: &str) -> String {
        DateTime::from_timestamp(self.second, 0)
            .unwrap()
            .format(layout)
            .to_string()
    }
}

pub type Scheme = fn(&Hit, &str) -> String;

/// Each takes a hit and its title.
pub const SCHEMES: [Scheme; 22] = [
    |hit, title| {
        format!(
            "/vod/{title}/{}/{}.ts",
            ["480p", "720p", "audio"][hit.rendition],
            hit.segment
        )
    },
    |hit, title| {
        format!(
            "/{title}/chunk-stream{}-{:05}.m4s",
            hit.rendition,
            hit.segment + 1
        )
    },
    |hit, title| {
        format!(
            "/hls/{title}.mp4/seg-{}-{}.ts",
            hit.segment + 1,
            ["f1-v1", "f2-v1", "f1-a1"][hit.rendition]
        )
    },
    |hit, title| format!("/{title}/{}-{}.m4s", hit.rendition, hit.ticks()),
    |hit, title| {
        let (rate, kind) =
            [(800_000, "video"), (2_700_000, "video"), (128_000, "audio")][hit.rendition];
        format!(
            "/{title}.ism/QualityLevels({rate})/Fragments({kind}={})",
            hit.ticks()
        )
    },
    |hit, title| format!("/v/{title}/{}/part{}.mp4", hit.segment, hit.rendition),
    |hit, title| {
        format!(
            "/files/{title}_{}_{}.ts",
            ["a", "b", "c"][hit.rendition],
            hit.segment
        )
    },
    |hit, title| format!("/{title}/out_{}{}.ts", hit.rendition, hit.segment),
    |hit, title| {
        format!(
            "/vod/{title}/media_w{}_b{}00000_{}.ts",
            hit.token() % 1_000_000_000,
            9 - hit.rendition,
            hit.segment
        )
    },
    |hit, title| {
        format!(
            "/{:x}/{}/{title}/{}/{}.ts",
            hit.token(),
            1_797_860_800 + hit.token() % 3,
            hit.rendition,
            hit.segment
        )
    },
    |hit, title| {
        format!(
            "/{title}/{}.ts?session={:x}&b={}",
            hit.segment,
            hit.token(),
            hit.rendition
        )
    },
    |hit, title| {
        format!(
            "/{title}/{}/{}.m4s?e={}&sig={:x}",
            hit.rendition,
            hit.segment,
            hit.second + 60,
            digest(&[hit.token(), hit.segment])
        )
    },
    |hit, title| {
        format!(
            "/play?video={title}&track={}&n={}&t={:x}",
            hit.rendition,
            hit.segment,
            hit.token()
        )
    },
    |hit, title| {
        format!(
            "/{title}/{}/{}-h{:x}.ts",
            hit.rendition,
            hit.segment,
            hit.size() * 7919
        )
    },
    |hit, title| {
        format!(
            "/{title}/{}/s_{}_{}.m4s",
            hit.rendition,
            hit.segment + 1000,
            hit.ticks()
        )
    },
    |hit, title| {
        let time = Hit {
            second: 1_790_000_000 + 6 * hit.segment as i64,
            ..*hit
        }
        .time("%Y%m%d%H%M%S");
        format!("/{title}/{}/{time}.ts", hit.rendition)
    },
    |hit, title| format!("/{title}/{}/seg_{:04x}.m4s", hit.rendition, hit.segment),
    |hit, title| {
        let (minute, second) = (hit.segment / 10, hit.segment % 10 * 6);
        format!("/{title}/{}/00-{minute:02}-{second:02}.ts", hit.rendition)
    },
    |hit, title| {
        format!(
            "/{title}/{}/{}/{}.ts",
            hit.rendition,
            hit.segment / 4,
            hit.segment
        )
    },
    |hit, title| {
        format!(
            "/{title}/{}/{}_{}.ts",
            hit.rendition,
            hit.segment,
            5990 + hit.size() % 20
        )
    },
    |hit, title| {
        format!(
            "/{title}/{}/{}.{:06x}.ts",
            hit.rendition,
            hit.segment,
            digest(&[hit.size()]) >> 40
        )
    },
    |hit, title| format!("/{}/{title}{}.ts", hit.rendition, hit.segment),
];

/// The whole history of one file for each rendition, in which a viewer plays every segment.
pub fn ranged_log(history: &History) -> String {
    let played = history.hits.iter().map(|hit| (hit.title, hit.rendition));
    let all = std::collections::BTreeSet::from_iter(played)
        .into_iter()
        .zip(100..)
        .flat_map(|((title, rendition), viewer)| {
            (0..SEGMENTS).map(move |segment| Hit {
                second: 1_797_700_000 + 6 * segment as i64,
                viewer,
                title,
                rendition,
                segment,
            })
        });
    let line = |hit: Hit| {
        let url = format!("/{}/{}.mp4", TITLES[hit.title], hit.rendition);
        let range = format!("bytes={}-{}", hit.offset(), hit.offset() + hit.size() - 1);
        format!(
            "{} \"{range}\"\n",
            combined(&hit, &url).replace("\" 200 ", "\" 206 ")
        )
    };
    all.chain(history.hits.iter().copied()).map(line).collect()
}

const LOCAL: &str = "%d/%b/%Y:%H:%M:%S +0000";
const ISO: &str = "%Y-%m-%dT%H:%M:%S+00:00";
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64, like Gecko)";

pub fn combined(hit: &Hit, url: &str) -> String {
    format!(
        "{} - - [{}] \"GET {url} HTTP/1.1\" 200 {} \"-\" \"{AGENT}\"",
        hit.address(),
        hit.time(LOCAL),
        hit.size()
    )
}

fn split(url: &str) -> (&str, &str) {
    url.split_once('?').unwrap_or((url, "-"))
}

/// What the format is called, its header, and its line for a hit and a URL.
pub type Format = (&'static str, &'static str, fn(&Hit, &str) -> String);

pub const FORMATS: [Format; 18] = [
    ("nginx, Apache", "", combined),
    ("nginx, Apache", "", |hit, url| {
        format!("cdn.example.com:443 {}", combined(hit, url))
    }),
    ("forwarded", "", |hit, url| {
        let line =
            combined(hit, url).replace(&hit.address(), &format!("10.0.0.{}", hit.segment % 3));
        format!(
            "{line} \"{}, 10.1.1.1\" rt=0.{:03} ua=\"10.2.0.{}:8080\"",
            hit.address(),
            hit.segment,
            hit.segment % 5
        )
    }),
    ("nginx, Apache", "", |hit, url| {
        let (took, size) = (
            4000 + digest(&[hit.token(), hit.segment]) % 3_000_000,
            hit.size(),
        );
        format!(
            "[{}] {}, 10.1.1.1 HIT 200 {took} \"GET {url} HTTP/2.0\" 412 {size} {}",
            hit.time(ISO),
            hit.address(),
            size + 300
        )
    }),
    ("nginx, Apache", "", |hit, url| {
        format!(
            "{}.120\t{}\tGET\t{url}\t200\t{}\t{AGENT}",
            hit.second,
            hit.address(),
            hit.size()
        )
    }),
    ("nginx, Apache", "", |hit, url| {
        format!(
            "time={} client={}:{} method=GET uri=\"{url}\" status=200 bytes={}",
            hit.time(ISO),
            hit.address(),
            40_000 + hit.segment,
            hit.size()
        )
    }),
    ("Fastly", "", |hit, url| {
        format!(
            "{} \"-\" \"-\" {} GET {url} 200 {}",
            hit.address(),
            hit.time("%a, %d %b %Y %H:%M:%S GMT"),
            hit.size()
        )
    }),
    ("nginx JSON", "", |hit, url| {
        json!({
            "time_local": hit.time(LOCAL), "remote_addr": "10.0.0.1", "http_x_forwarded_for": hit.address(),
            "request": format!("GET {url} HTTP/1.1"), "status": "200", "body_bytes_sent": hit.size().to_string(),
            "upstream": { "status": 304, "bytes": 0 },
        })
        .to_string()
    }),
    ("Caddy", "", |hit, url| {
        let request = json!({
            "remote_ip": "10.0.0.1", "client_ip": hit.address(), "method": "GET", "host": "cdn.example.com",
            "uri": url, "headers": { "User-Agent": [AGENT] },
        });
        let headers = json!({ "Date": [hit.time("%a, %d %b %Y %H:%M:%S GMT")] });
        json!({ "ts": hit.second as f64, "msg": "handled", "request": request, "size": hit.size(), "status": 200, "resp_headers": headers }).to_string()
    }),
    ("Cloudflare", "", |hit, url| {
        json!({
            "ClientIP": hit.address(), "ClientRequestMethod": "GET", "ClientRequestURI": url,
            "EdgeResponseBytes": hit.size(), "EdgeResponseStatus": 200, "EdgeStartTimestamp": hit.second * 1_000_000_000,
        })
        .to_string()
    }),
    ("Akamai", "", |hit, url| {
        json!({
            "reqTimeSec": hit.second.to_string(), "cliIP": hit.address(), "statusCode": "200", "reqMethod": "GET",
            "reqPath": split(url).0[1..], "queryStr": split(url).1, "bytes": hit.size().to_string(),
            "totalBytes": (hit.size() + 400).to_string(), "UA": "Player%2F1.0", "range": "-",
        })
        .to_string()
    }),
    ("Fastly JSON", "", |hit, url| {
        json!({
            "timestamp": hit.time("%Y-%m-%dT%H:%M:%S+0000"), "client_ip": hit.address(), "url": url,
            "request_method": "GET", "response_status": 200, "response_body_size": hit.size(),
        })
        .to_string()
    }),
    (
        "W3C",
        "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status \
         cs-uri-query x-forwarded-for sc-content-len sc-range-start sc-range-end\n",
        |hit, url| {
            let (time, size, (path, query)) =
                (hit.time("%Y-%m-%d\t%H:%M:%S"), hit.size(), split(url));
            format!(
                "{time}\tAMS1\t{}\t{}\tGET\td1.example.net\t{path}\t200\t{query}\t-\t{size}\t-\t-",
                size + 517,
                hit.address()
            )
        },
    ),
    (
        "W3C",
        "#Fields: date time s-ip cs-uri-stem cs-uri-query c-ip sc-status sc-bytes\n",
        |hit, url| {
            format!(
                "{} 10.0.0.1 {} {} {} 200 {}",
                hit.time("%Y-%m-%d %H:%M:%S"),
                split(url).0,
                split(url).1,
                hit.address(),
                hit.size()
            )
        },
    ),
    ("CloudFront", "", |hit, url| {
        let (time, (path, query)) = (hit.time("%Y-%m-%d\t%H:%M:%S"), split(url));
        format!(
            "{time}\tAMS1\t{}\t{}\tGET\td1.example.net\t{path}\t200\t-\tPlayer\t{query}\t-\tHit",
            hit.size(),
            hit.address()
        )
    }),
    ("Bunny", "", |hit, url| {
        format!(
            "HIT|200|{}000|{}|390|{}|https://example.com/|https://cdn.example.com{url}|WA|{AGENT}|322b|DE",
            hit.second,
            hit.size(),
            hit.address()
        )
    }),
    ("Squid", "", |hit, url| {
        format!(
            "{}.000 {:6} {} TCP_HIT/200 {} GET http://cdn.example.com{url} - NONE/- video/mp2t",
            hit.second,
            hit.segment,
            hit.address(),
            hit.size()
        )
    }),
    ("JSON", "", |hit, url| {
        let http = json!({ "requestMethod": "GET", "requestUrl": format!("https://a.example{url}"), "status": 200, "responseSize": hit.size(), "remoteIp": hit.address() });
        json!({ "httpRequest": http, "timestamp": hit.time("%Y-%m-%dT%H:%M:%SZ") }).to_string()
    }),
];

pub const ENVELOPES: [fn(&Hit, &str) -> String; 8] = [
    |_, line| line.into(),
    |hit, line| {
        format!(
            "{} edge1.example.com nginx[71]: {line}",
            hit.time("%b %e %H:%M:%S")
        )
    },
    |hit, line| {
        format!(
            "<134>{} cache-ams1 videos[62959]: {line}",
            hit.time("%Y-%m-%dT%H:%M:%SZ")
        )
    },
    |hit, line| format!("<190>1 {} 10.9.9.9 nginx - - - {line}", hit.time(ISO)),
    |hit, line| {
        format!(
            "{} stdout F {line}",
            hit.time("%Y-%m-%dT%H:%M:%S.000000001Z")
        )
    },
    |hit, line| format!("{} {line}", hit.time("%Y-%m-%dT%H:%M:%S.000000001Z")),
    |_, line| format!("edge-1  | {line}"),
    |hit, line| {
        json!({ "log": format!("{line}\n"), "stream": "stdout", "time": hit.time(ISO) }).to_string()
    },
];
