use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
    process::Command,
};

use mp4_atom::{Co64, Decode, Encode, Moov};
use url::Url;

use super::*;
use crate::manifest::{Document, Source};

struct OnDisk(File);

impl Source for OnDisk {
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        let (range, size) = (range.unwrap(), self.0.metadata()?.len());
        let mut bytes = vec![0; (range.end().min(size) - range.offset) as usize];
        self.0.read_exact_at(&mut bytes, range.offset)?;
        Ok(Document {
            url: url.clone(),
            bytes,
            file_size: Some(size),
        })
    }

    fn sizes(&self, _: &[&Url]) -> Vec<Option<Bytes>> {
        unreachable!()
    }
}

fn index_at(path: &Path) -> Result<FileIndex, String> {
    let (source, url) = (
        OnDisk(File::open(path).unwrap()),
        "file:///a".parse().unwrap(),
    );
    let index = FileIndex::read(&mut RangedFile::open(&source, &url).unwrap());
    index.map_err(|error| format!("{error:#}"))
}

fn index_of(bytes: &[u8]) -> Result<FileIndex, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    index_at(file.path())
}

fn lengths_and_seconds(index: &FileIndex) -> Vec<(u64, f64)> {
    let gops = index.gops().unwrap().into_iter();
    Vec::from_iter(gops.map(|(range, time)| (range.length, time.as_secs_f64())))
}

#[test]
fn gops_reach_from_one_keyframe_to_the_next() {
    let bytes = samples::mp4(&[5000, 70, 900], 1500);
    let mp4 = index_of(&bytes).unwrap();
    assert_eq!(
        lengths_and_seconds(&mp4),
        [(5000, 1.5), (70, 1.5), (900, 1.5)]
    );
    assert_eq!(mp4.end.offset, bytes.len() as u64);

    let bytes = samples::webm();
    let webm = index_of(&bytes).unwrap();
    assert_eq!(lengths_and_seconds(&webm), [(100, 2.5), (100, 1.5)]);
    assert_eq!(webm.metadata[1].end(), bytes.len() as u64);
}

#[test]
fn file_that_is_cut_short_anywhere_is_said_to_be() {
    for bytes in [samples::mp4(&[20, 30], 1000), samples::webm()] {
        for end in 8..bytes.len() {
            let error = index_of(&bytes[..end]).unwrap_err();
            assert!(error.contains("cut short"), "{end}: {error}");
        }
    }
}

#[test]
fn damaged_index_names_the_damage() {
    let whole = samples::mp4(&[20, 30], 1000);
    for (name, skipped, value, cause) in [
        (b"stts", 0, *b"junk", "a stts box is missing"),
        (b"stts", 8, [9; 4], "its stts box is cut short"),
        (
            b"stts",
            12,
            [0, 0, 0, 1],
            "2 samples, and places and times for 1",
        ),
        (b"stco", 12, [9; 4], "its media ends at byte"),
        (b"mdhd", 24, [0; 4], "its timescale is 0"),
        (b"vide", 0, *b"text", "no video or audio track"),
        (b"moov", 0, [0; 4], "no box begins at byte 12"),
        (b"moov", 0, *b"moof", "it is a segment"),
        (b"ftyp", 0, *b"text", "neither MP4 nor WebM"),
    ] {
        let mut bytes = whole.clone();
        let at = memchr::memmem::find(&bytes, name).unwrap() + skipped;
        bytes[at..at + 4].copy_from_slice(&value);
        let error = index_of(&bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

fn run(program: &str, folder: &Path, arguments: &str) -> String {
    let mut command = Command::new(program);
    command
        .args(["-v", "error"])
        .args(arguments.split_whitespace());
    let output = command.current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The time in milliseconds and the offset of each keyframe that ffprobe finds.
fn probe(folder: &Path, name: &str) -> Vec<(u64, u64)> {
    let entries = "-select_streams v -show_entries packet=pts_time,pos,flags -of csv=p=0";
    let packets = run("ffprobe", folder, &format!("{entries} {name}"));
    let keyframes = packets
        .lines()
        .filter(|line| line.contains(",K"))
        .map(|line| {
            let fields = Vec::from_iter(line.split(','));
            let millis = (fields[0].parse::<f64>().unwrap() * 1e3).round();
            (millis as u64, fields[1].parse().unwrap())
        });
    keyframes.collect()
}

fn own(folder: &Path, name: &str) -> Vec<(u64, u64)> {
    let keyframes = index_at(&folder.join(name)).unwrap().keyframes.into_iter();
    Vec::from_iter(keyframes.map(|it| ((it.time.as_secs_f64() * 1e3).round() as u64, it.offset)))
}

/// Copies a file whose moov is last, with a hole of 5 GiB before its media.
fn with_wide_offsets(from: &Path, to: &Path) {
    const HOLE: u64 = 5 << 30;
    let bytes = fs::read(from).unwrap();
    let after_ftyp = u32::from_be_bytes(bytes[..4].try_into().unwrap()) as usize;
    let moov_at = memchr::memmem::rfind(&bytes, b"moov").unwrap() - 4;
    let mut moov = Moov::decode(&mut &bytes[moov_at..]).unwrap();
    for track in &mut moov.trak {
        let table = &mut track.mdia.minf.stbl;
        let narrow = table.stco.take().unwrap().entries.into_iter();
        let entries = narrow.map(|offset| u64::from(offset) + HOLE).collect();
        table.co64 = Some(Co64 { entries });
    }
    let mut rest = bytes[after_ftyp..moov_at].to_vec();
    moov.encode(&mut rest).unwrap();
    let head = [&bytes[..after_ftyp], b"\0\0\0\x01free", &HOLE.to_be_bytes()].concat();
    let file = File::create(to).unwrap();
    file.write_all_at(&head, 0).unwrap();
    file.write_all_at(&rest, after_ftyp as u64 + HOLE).unwrap();
}

const SOURCE: &str = "-f lavfi -i testsrc2=size=160x90:rate=30000/1001 -f lavfi -i sine -t 8 \
    -pix_fmt yuv420p -force_key_frames 0,0.7,2,2.9,5,6.5";

#[test]
#[ignore = "needs ffmpeg"]
fn keyframes_of_mp4_files_equal_those_of_ffprobe() {
    for codec in [
        "libx264 -bf 3",
        "libx265 -x265-params log-level=none:bframes=3",
        "libvpx-vp9 -deadline realtime",
    ] {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        run(
            "ffmpeg",
            folder,
            &format!("{SOURCE} -c:v {codec} plain.mp4"),
        );
        with_wide_offsets(&folder.join("plain.mp4"), &folder.join("wide.mp4"));
        let mut names = vec!["plain.mp4", "wide.mp4"];
        for (name, before, after) in [
            ("faststart.mp4", "", "-movflags faststart"),
            ("cut.mp4", "-ss 1.3", ""),
            ("delayed.mp4", "-itsoffset 1.5", ""),
            ("unedited.mp4", "", "-use_editlist 0"),
            ("signed.mp4", "", "-movflags negative_cts_offsets"),
            ("sound-first.mp4", "", "-map 0:a -map 0:v"),
        ] {
            run(
                "ffmpeg",
                folder,
                &format!("{before} -i plain.mp4 -c copy {after} {name}"),
            );
            names.push(name);
        }
        for name in names {
            let expected = probe(folder, name);
            assert!(expected.len() >= 5);
            assert_eq!(own(folder, name), expected, "{codec} {name}");
        }
    }
}

/// A player reads from the header of the fragment or the cluster, which is just before the keyframe.
#[test]
#[ignore = "needs ffmpeg"]
fn fragments_and_clusters_begin_at_the_keyframes_of_ffprobe() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let (vp9, fragments) = (
        "-c:v libvpx-vp9 -deadline realtime",
        "-bf 0 -movflags frag_keyframe",
    );
    for (name, options) in [
        ("a.webm", vp9.into()),
        ("cues-first.webm", format!("{vp9} -cues_to_front 1")),
        ("a.mkv", "-c:v libx264 -bf 3".into()),
        ("a.mp4", format!("-an {fragments}+dash+global_sidx")),
    ] {
        run("ffmpeg", folder, &format!("{SOURCE} {options} {name}"));
        let (own, expected) = (own(folder, name), probe(folder, name));
        assert_eq!(own.len(), expected.len(), "{name}");
        for (own, expected) in own.iter().zip(expected) {
            let is_same = own.0 == expected.0 && (own.1..own.1 + 1000).contains(&expected.1);
            assert!(is_same, "{name}: {own:?} {expected:?}");
        }
    }
    for flag in ["empty_moov", "dash"] {
        run(
            "ffmpeg",
            folder,
            &format!("{SOURCE} {fragments}+{flag} {flag}.mp4"),
        );
        let error = index_at(&folder.join(format!("{flag}.mp4"))).unwrap_err();
        assert!(error.contains("+global_sidx"), "{error}");
    }
}
