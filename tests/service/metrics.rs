use std::io::Read;

use crate::{pb, support::*};

pub async fn busy_server(config: &str) -> Server {
    let server = Server::start(config);
    server.put(video("a", 10)).await;
    server.decisions().serve(seek("a", 0.0)).await.unwrap();
    server
        .admin()
        .replan(pb::ReplanRequest::default())
        .await
        .unwrap();
    server
}

#[tokio::test]
async fn brief_page_has_a_few_of_each_caches_series_with_the_same_values() {
    let brief = busy_server("cache_metrics = 'brief'").await.metrics();
    let full = busy_server("").await.metrics();
    let series = Vec::from_iter(
        brief
            .0
            .lines()
            .filter(|line| line.contains("cache=\"default\"")),
    );
    assert_eq!(series.len(), 19, "{series:#?}");
    for line in series {
        let name = &line["cuepoint_".len()..line.find('{').unwrap()];
        assert_eq!(brief.sum(name, &[]), full.sum(name, &[]), "{name}");
    }
}

#[tokio::test]
async fn page_is_zipped_only_when_that_is_asked_for() {
    let server = busy_server("").await;
    for (accepted, is_zipped) in [
        ("br, GZIP;q=0.5", true),
        ("gzip; q=0", false),
        ("identity", false),
    ] {
        // The HTTP clients at hand would unzip it unseen.
        let mut socket = std::net::TcpStream::connect(&server.metrics_address).unwrap();
        let request = format!("GET /metrics HTTP/1.0\r\nAccept-Encoding: {accepted}\r\n\r\n");
        std::io::Write::write_all(&mut socket, request.as_bytes()).unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).unwrap();
        let (head, body) = reply.split_at(memchr::memmem::find(&reply, b"\r\n\r\n").unwrap() + 4);
        let says_zipped = String::from_utf8_lossy(head).contains("content-encoding: gzip");
        assert_eq!(says_zipped, is_zipped, "{accepted}");
        let text = match is_zipped {
            true => std::io::read_to_string(flate2::read::GzDecoder::new(body)),
            false => std::io::read_to_string(body),
        };
        assert_has(&text.unwrap(), "cuepoint_catalog_videos 1");
    }
}
