//! Lines in which a column or a key could be taken for another.

use super::*;

/// Four viewers play 30 segments each, side by side.
fn plays(line: impl Fn(u64, &str, &str, u64) -> String) -> String {
    let request = |n: u64| {
        let (viewer, segment) = (n % 4, n / 4 + n % 4 * 10);
        let time = chrono::DateTime::from_timestamp(1_797_760_800 + n as i64, 0).unwrap();
        let text = line(
            n,
            &format!("198.51.100.{viewer}"),
            &format!("/a/{segment}.ts"),
            size(segment),
        );
        text.replace("ISO", &time.to_rfc3339())
            .replace("UNIX", &time.timestamp().to_string())
            .replace("CLF", &time.format("%d/%b/%Y:%H:%M:%S +0000").to_string())
            + "\n"
    };
    (0..120).map(request).collect()
}

fn size(segment: u64) -> u64 {
    400_000 + segment * 7919 % 50 * 3000
}

#[track_caller]
fn assert_read_right(log: Result<AccessLog, String>, case: &str) {
    let counts = log
        .map(|log| log.summary.counts)
        .map(|it| [it.viewers, it.starts, it.bytes]);
    let bytes = (0..120).map(|n| size(n / 4 + n % 4 * 10)).sum();
    assert_eq!(counts, Ok([4, 4, bytes]), "{case}");
}

#[test]
fn viewer_time_and_size_are_found_among_their_lookalikes() {
    for template in [
        r#"PROXY - - [CLF] "GET URL HTTP/1.1" 200 SIZE "-" "Player/1" "VIEWER""#,
        r#"VIEWER - - [CLF] "GET URL HTTP/1.1" 200 SIZE "-" "Player/1" 203.0.113.7"#,
        r#"VIEWER [CLF] "GET URL HTTP/1.1" 200 SIZE 3145728"#,
        r#"access.log.1:VIEWER - - [CLF] "GET URL HTTP/1.1" 200 SIZE"#,
        r#"::ffff:VIEWER:PORT - - [CLF] "GET URL HTTP/1.1" 200 SIZE"#,
        r#"VIEWER:PORT [CLF] fe be/s1 0/0/1/2/3 200 SIZE - - ---- {Player/1 WORDS} "GET URL HTTP/1.1""#,
        r#"Dec 20 10:00:00 edge (squid-1): VIEWER - - [CLF] "GET URL HTTP/1.1" 200 SIZE"#,
        r#"{"time":"ISO","remote_addr":"PROXY","client_ip":"VIEWER","uri":"URL","status":200,"bytes":SIZE}"#,
        r#"{"time_start":"ISO","src_ip":"VIEWER","request":"GET","url":"URL","bytes_written":SIZE}"#,
        r#"{"@timestamp":"ISO","source":{"ip":"VIEWER"},"url":{"original":"URL"},"http":{"request":{"bytes":412},"response":{"status_code":200,"body":{"bytes":SIZE}}}}"#,
        r#"{"log":{"offset":7},"message":"VIEWER - - [CLF] \"GET URL HTTP/1.1\" 200 SIZE"}"#,
        r#"PROXY - - [CLF] "GET URL HTTP/1.1" 200 SIZE "for=VIEWER;proto=https""#,
        r#"PROXY (VIEWER) - - [CLF] "GET URL HTTP/1.1" 200 SIZE"#,
        r#"PROXY [CLF] "GET URL HTTP/1.1" 200 SIZE x-forwarded-for="unknown, VIEWER""#,
        r#"[CLF] - 200 200 - GET https a.example "URL" [Client VIEWER] [Length SIZE] [Sent-to 10.0.0.4]"#,
        r#"client: VIEWER, time: ISO, request: "GET URL HTTP/1.1", status: 200, bytes: SIZE"#,
        "time:ISO\thost:PROXY\tx-forwarded-for:VIEWER\turi:URL\tstatus:200\tsize:SIZE",
        "ts=ISO http.client=VIEWER http.url=URL http.status=200 http.bytes=SIZE",
        r#"UNIX 12 PROXY TCP_HIT/200 SIZE GET http://a.exampleURL - NONE/- video/mp2t "VIEWER""#,
        "CLF 12 VIEWER TCP_HIT/200 SIZE GET http://a.exampleURL - NONE/- video/mp2t",
        r#"{"ts":UNIX,"request":{"client_ip":"PROXY","uri":"URL","headers":{"Cf-Connecting-Ip":["VIEWER"]}},"size":SIZE}"#,
        r#"{"time":"ISO","remote_addr":"PROXY","fwd":"VIEWER","uri":"URL","bytes":SIZE}"#,
        r#"{"time":"ISO","remote_addr":"VIEWER","node":"PROXY","uri":"URL","bytes":SIZE}"#,
        r#"{"when":"ISO","who":"VIEWER","what":"URL","rc":200,"out":SIZE}"#,
        r#"{"date":"CLF","time":0.004,"ip":"VIEWER","request":"c0ffee","uri":"URL","status":"HIT","code":200,"bytes":SIZE}"#,
        r#"{"time":"ISO","ip":"VIEWER","uri":"URL","bytes":SIZE,"ua":"\x22\xD0\xAF\x22"}"#,
        r#"{"time":"ISO","ip":"VIEWER","uri":"URL","status":200,"bytes":SIZE,"upstream_time":-}"#,
        "ISO\tINFO\thandled request\t{\"request\":{\"client_ip\":\"VIEWER\",\"uri\":\"URL\"},\"size\":SIZE}",
    ] {
        let log = plays(|n, viewer, url, size| {
            (template.replace("VIEWER", viewer).replace("URL", url))
                .replace("SIZE", &size.to_string())
                .replace("PROXY", &format!("172.70.1.{}", n * 7 % 23))
                .replace("PORT", &(40_000 + n).to_string())
                .replace("WORDS", &"x ".repeat(n as usize % 4))
        });
        assert_read_right(read(&log), template);
    }
}

#[test]
fn fixed_columns_are_found_behind_any_prefix() {
    for prefix in [
        "Dec 20 10:00:00 edge ",
        "Dec  2 10:00:00 relay 10.0.0.7 local7.info squid: ",
        "Dec 20 10:00:00 edge 3f2a9c1b[812]:",
        "<190>1 ISO edge squid - - - \u{feff}",
        "UNIX.000123 edge squid[1]: ",
        "ISO app[web.1]: ",
        "\x1b[36mweb.1.k2j3@node1   |\x1b[0m ",
        "access.log:7:",
    ] {
        let log = plays(|_, viewer, url, size| {
            format!(
                "{prefix}UNIX.120 9 {viewer} TCP_HIT/200 {size} GET http://a.example{url} - NONE/- -"
            )
        });
        assert_read_right(read(&log), prefix);
    }
}

#[test]
fn column_that_is_added_within_a_file_moves_the_size() {
    let log = plays(|n, viewer, url, size| {
        let added = if n < 70 { "" } else { "412 " };
        format!(r#"{viewer} - - [CLF] "GET {url} HTTP/1.1" 200 {added}{size} "-" "Player/1""#)
    });
    assert_read_right(read(&log), "");
}

#[test]
fn list_that_begins_a_given_format_is_no_prefix() {
    let log = plays(|_, viewer, url, size| format!("{viewer}, 10.0.0.1 [CLF] {url} 200 {size}"));
    let format = "$http_x_forwarded_for [$time_local] $uri $status $body_bytes_sent";
    let options = Options {
        format: Some(format.parse().unwrap()),
        ..Options::default()
    };
    assert_read_right(read_with(&log, options), format);
}

#[test]
fn given_format_may_be_in_double_quotes_and_leave_out_the_last_fields() {
    let log = plays(|_, viewer, url, size| {
        format!(r#"{viewer} [CLF] "GET {url} HTTP/1.1" {size} "-" 7"#)
    });
    let format =
        r#"log_format short "$remote_addr [$time_local] " "\"$request\" $body_bytes_sent";"#;
    let options = Options {
        format: Some(format.parse().unwrap()),
        ..Options::default()
    };
    let log = read_with(&log, options);
    assert_has(&log.as_ref().unwrap().summary.formats[0], "with no status");
    assert_read_right(log, format);
}
