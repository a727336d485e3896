use std::{fs, io::Write};

use flate2::{Compression, write::GzEncoder};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use super::*;

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn zstd(text: &str) -> Vec<u8> {
    compress_to_vec(text.as_bytes(), CompressionLevel::Fastest)
}

fn read_folder(files: &[(&str, Vec<u8>)]) -> Result<AccessLog, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("edge2")).unwrap();
    for (name, bytes) in files {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    AccessLog::read(&[folder.path().into()], Options::default(), &|_| {})
        .map_err(|error| format!("{error:#}"))
}

#[test]
fn rotated_and_packed_files_of_several_edges_are_merged_by_time() {
    let history = History::random(&mut Rng::with_seed(7));
    let whole = write(&history, 0, 0, 0);
    let on_edge = |edge: u8| {
        let lines = whole.split_inclusive('\n').zip(&history.hits);
        Vec::from_iter(
            lines
                .filter(|(_, hit)| hit.viewer % 2 == edge)
                .map(|(line, _)| line),
        )
    };
    let (first, second) = (on_edge(0), on_edge(1));
    let skippable_frame = vec![0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 7];
    let log = read_folder(&[
        ("access.log", first[301..].concat().into()),
        (
            "access.log.1.gz",
            [
                gzip(&first[..100].concat()),
                gzip(&first[100..301].concat()),
            ]
            .concat(),
        ),
        (
            "edge2/a.zst",
            [
                skippable_frame,
                zstd(&second[..99].concat()),
                zstd(&second[99..].concat()),
            ]
            .concat(),
        ),
        ("edge2/empty.log", Vec::new()),
        (
            "error.log",
            "2026/12/20 10:00:00 [error] 7#7: no live upstreams".into(),
        ),
    ]);
    let log = log.unwrap();
    assert_eq!((counts_of(&log), log.summary.files), (counts(&whole), 3));
    assert_has(&log.summary.warnings().concat(), "error.log:1");
}

#[test]
fn lines_may_come_in_any_order_and_as_windows_saves_them() {
    let random = &mut Rng::with_seed(8);
    let whole = write(&History::random(random), 0, 0, 0);
    let mut lines = Vec::from_iter(whole.split_inclusive('\n'));
    random.shuffle(&mut lines);
    assert_eq!(counts(&lines.concat()), counts(&whole));

    let windows = format!("\u{feff}{}", whole.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    let log = AccessLog::parse(&[&utf16], Options::default()).unwrap();
    assert_eq!(
        (counts_of(&log), log.summary.skipped.lines()),
        (counts(&whole), 0)
    );
}

#[test]
fn file_that_cannot_be_used_is_named() {
    let text = log((0..30).map(|n| format!("1 {n} /a/{n}.ts")));
    let cut = |bytes: Vec<u8>| bytes[..bytes.len() - 9].to_vec();
    for (bytes, cause) in [
        (cut(gzip(&text)), ""),
        (cut(zstd(&text)), ""),
        (b"BZh91AY".into(), "bzip2"),
        (gzip(&text), "the same lines as"),
    ] {
        let error = read_folder(&[("a", text.clone().into()), ("b", bytes)])
            .err()
            .unwrap();
        assert!(error.contains("/b: ") && error.contains(cause), "{error}");
    }
    assert_eq!(refusal("\n\n"), "the log is empty");
}
