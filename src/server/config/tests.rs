use std::time::Duration;

use super::*;

fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.toml");
    fs::write(&path, file).unwrap();
    let variables = variables
        .iter()
        .map(|&(name, value)| (name.into(), value.into()));
    let prefix = format!("{}/", folder.path().display());
    Config::load(Some(&path), variables).map_err(|error| error.to_string().replace(&prefix, ""))
}

#[test]
fn empty_file_gives_one_default_cache_on_loopback() {
    let config = load("", &[]).unwrap();
    assert!(config.listen.ip().is_loopback() && config.metrics_listen.ip().is_loopback());
    assert_eq!(config.caches.keys().collect::<Vec<_>>(), ["default"]);
}

#[test]
fn variables_override_the_file() {
    let file = "listen = '127.0.0.1:1'\n[caches.Edge-1]\ncapacity = '500GiB'\nhalf_life = '1d'";
    let variables = [
        ("CUEPOINT_LISTEN", "127.0.0.1:2"),
        ("CUEPOINT_CACHES__EDGE_1__ORIGIN_RATE", "6Mbit/s"),
        ("CUEPOINT_CACHES__EDGE_1__PREFIX_GOPS", "3"),
        ("CUEPOINT_PORT_7470_TCP", "tcp://kubernetes"),
        ("CUEPOINT_SERVICE_HOST", "kubernetes"),
        ("HOME", "/"),
    ];
    let config = load(file, &variables).unwrap();
    let expected = Overrides {
        capacity: Some(500 << 30),
        half_life: Some(Duration::from_hours(24)),
        origin_rate: Some(6_000_000),
        prefix_gops: Some(3),
        ..Overrides::default()
    };
    assert_eq!(config.listen.port(), 2);
    assert_eq!(config.caches, BTreeMap::from([("Edge-1".into(), expected)]));
}

#[test]
fn mistakes_are_named_with_their_place() {
    let cases = [
        ("\nlisen = 'x'", "c.toml:2: unknown field `lisen`"),
        (
            "[caches.a]\ncapcity = '1GB'",
            "c.toml:2: unknown field `capcity`",
        ),
        (
            "[caches.a]\n\nhalf_life = 60",
            "c.toml:3: \"60\" is not a time",
        ),
        (
            "[caches.a]\npolicy = 'fifo'",
            "c.toml:2: \"fifo\" is not a policy",
        ),
        (
            "[caches.a]\nprefix_gops = 0",
            "caches.a.prefix_gops: must be from 1 to 100",
        ),
        (
            "[caches.a]\nwait_score = nan",
            "caches.a.wait_score: must be from",
        ),
        ("[caches.'a b']", "cache: \"a b\" may have only"),
    ];
    for (file, expected) in cases {
        let error = load(file, &[]).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    let error = load("", &[("CUEPOINT_LISEN", "x")]).unwrap_err();
    assert!(
        error.starts_with("CUEPOINT_LISEN: unknown field"),
        "{error}"
    );
}

#[test]
fn file_saved_by_notepad_gives_the_same_config() {
    let clean = "[caches.a]\ncapacity = '1GB'\n";
    let saved = "\u{feff}\r\n [caches.a] \r\n\r\n\tcapacity = ' 1GB ' \r\n";
    let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(load(utf16, &[]).unwrap(), load(clean, &[]).unwrap());
}
