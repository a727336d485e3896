//! Made-up files with a real index and no picture, for tests, fuzzers and benchmarks.

use mp4_atom::{
    Encode, Hdlr, Mdhd, Mvhd, Stco, Stsc, StscEntry, Stsz, StszSamples, Stts, SttsEntry,
};

/// An MP4 file with its index first, and a keyframe for each of `sizes`. Those fill its end.
pub fn mp4(sizes: &[u32], gop_ms: u32) -> Vec<u8> {
    let (ftyp, media) = (parent(b"ftyp", &[b"isom"]), sizes.iter().sum::<u32>());
    let first_offset = ftyp.len() + moov(sizes, gop_ms, 0).len() + 8;
    let mdat = parent(b"mdat", &[&vec![0; media as usize]]);
    [ftyp, moov(sizes, gop_ms, first_offset as u32), mdat].concat()
}

fn moov(sizes: &[u32], gop_ms: u32, first_offset: u32) -> Vec<u8> {
    let count = sizes.len() as u32;
    let durations = Stts {
        entries: vec![SttsEntry {
            sample_count: count,
            sample_delta: gop_ms,
        }],
    };
    let chunk_lengths = Stsc {
        entries: vec![StscEntry {
            first_chunk: 1,
            samples_per_chunk: count,
            sample_description_index: 1,
        }],
    };
    let samples = StszSamples::Different {
        sizes: sizes.into(),
    };
    let entries = vec![first_offset];
    let tables = [
        encode(&durations),
        encode(&chunk_lengths),
        encode(&Stsz { samples }),
        encode(&Stco { entries }),
    ];
    let minf = parent(b"minf", &[&parent(b"stbl", &[&tables.concat()])]);
    let mdhd = encode(&Mdhd {
        timescale: 1000,
        language: "und".into(),
        ..Mdhd::default()
    });
    let hdlr = encode(&Hdlr {
        handler: b"vide".into(),
        ..Hdlr::default()
    });
    let mvhd = encode(&Mvhd {
        timescale: 1000,
        ..Mvhd::default()
    });
    let trak = parent(b"trak", &[&parent(b"mdia", &[&mdhd, &hdlr, &minf])]);
    parent(b"moov", &[&mvhd, &trak])
}

fn parent(name: &[u8; 4], children: &[&[u8]]) -> Vec<u8> {
    let body = children.concat();
    [&(body.len() as u32 + 8).to_be_bytes(), name, &body[..]].concat()
}

fn encode(atom: &impl Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    atom.encode(&mut bytes).expect("a Vec has room");
    bytes
}

/// A WebM file of four seconds, with two clusters and then their cues.
#[cfg(any(test, fuzzing))]
pub fn webm() -> Vec<u8> {
    // An id, a size of two bytes, and a body.
    let element = |id: u32, children: &[&[u8]]| {
        let (id, body) = (id.to_be_bytes(), children.concat());
        let id = &id[id.iter().take_while(|&&byte| byte == 0).count()..];
        [id, &(0x4000 | body.len() as u16).to_be_bytes(), &body].concat()
    };
    let number = |id: u32, value: usize| element(id, &[&(value as u16).to_be_bytes()]);
    let head = |cues_at: usize| {
        let cues_id = element(0x53ab, &[&[0x1c, 0x53, 0xbb, 0x6b]]);
        let seek = element(0x4dbb, &[&cues_id, &number(0x53ac, cues_at)]);
        let apps = [element(0x4d80, &[b"a"]), element(0x5741, &[b"a"])].concat();
        let duration = element(0x4489, &[&4000f32.to_be_bytes()]);
        let numbers = [0xd7, 0x73c5, 0x83].map(|id| number(id, 1)).concat();
        let track = element(0xae, &[&numbers, &element(0x86, &[b"V_VP9"])]);
        [
            element(0x114d_9b74, &[&seek]),
            element(0x1549_a966, &[&apps, &duration]),
            element(0x1654_ae6b, &[&track]),
        ]
        .concat()
    };
    let cluster = element(0x1f43_b675, &[&[0; 94]]);
    let offset = |number: usize| head(0).len() + number * cluster.len();
    let cue = |index: usize| {
        let place = element(0xb7, &[&number(0xf7, 1), &number(0xf1, offset(index))]);
        element(0xbb, &[&number(0xb3, index * 2500), &place])
    };
    let cues = element(0x1c53_bb6b, &[&cue(0), &cue(1)]);
    let segment = element(0x1853_8067, &[&head(offset(2)), &cluster, &cluster, &cues]);
    [element(0x1a45_dfa3, &[]), segment].concat()
}
