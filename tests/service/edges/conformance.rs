//! The public HTTP caching suite, npm's `http-cache-tests`, with and without Cuepoint.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde_json::Value;

use crate::support::*;

/// Varnish takes a new `ETag` from a 304, and so fails this test with or without Cuepoint. Plain
/// Varnish seems to pass it when its background fetch is slow, since it then serves the stale copy.
const PASSED_BY_CHANCE: &str = "Varnish 304-etag-update-response-ETag";

/// For each required test of the suite, `true` or the reason for its failure.
async fn run_suite(kind: EdgeKind, is_plain: bool) -> BTreeMap<String, Value> {
    let [origin] = free_addresses();
    let setup = Setup {
        flags: &["--media", "^/test/"],
        is_plain,
        ..Setup::default()
    };
    let rig = Rig::start_with(kind, Origin::at(format!("http://{origin}")), setup).await;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser/cache-suite.mjs");
    let mut suite = tool("node", [script, &origin, &rig.viewer.address]);
    let output = tokio::task::spawn_blocking(move || suite.succeeds());
    let results = serde_json::from_str(&output.await.unwrap()).unwrap();
    // Otherwise the suite's URLs were not managed, and the run proves nothing.
    assert!(is_plain || rig.metrics().sum("edge_hits_total", &[]) > 50.0);
    results
}

/// The suite's lifetimes are a second or two, so on a busy machine either edge can pass or fail a
/// test by chance. A test counts as lost if it is lost in two runs.
async fn assert_nothing_is_lost(plain: EdgeKind, with_cuepoint: &[EdgeKind]) {
    let mut lost = lost_tests(plain, with_cuepoint).await;
    if !lost.is_empty() {
        println!("Lost in the first run: {lost:#?}");
        let lost_again = lost_tests(plain, with_cuepoint).await;
        lost.retain(|test, _| lost_again.contains_key(test));
    }
    assert!(lost.is_empty(), "{lost:#?}");
}

/// The reason for each test that the plain edge passes and one with Cuepoint fails.
async fn lost_tests(plain: EdgeKind, with_cuepoint: &[EdgeKind]) -> BTreeMap<String, String> {
    let runs = with_cuepoint.iter().map(|&kind| run_suite(kind, false));
    let (plain, runs) = tokio::join!(run_suite(plain, true), join_all(runs));
    let passes = |results: &BTreeMap<_, Value>| results.values().filter(|it| **it == true).count();
    assert!(passes(&plain) > 80, "{plain:?}");
    let mut lost = BTreeMap::new();
    for (kind, results) in with_cuepoint.iter().zip(&runs) {
        println!(
            "{kind:?} passes {} of {} required tests, and the plain edge {}",
            passes(results),
            results.len(),
            passes(&plain)
        );
        let failures = results
            .iter()
            .filter(|(id, result)| plain[*id] == true && **result != true);
        lost.extend(failures.map(|(id, reason)| (format!("{kind:?} {id}"), reason.to_string())));
    }
    lost.remove(PASSED_BY_CHANCE);
    lost
}

#[tokio::test]
#[ignore = "needs nginx, and `npm ci` in tests/browser"]
async fn nginx_passes_every_required_test_that_plain_nginx_passes() {
    assert_nothing_is_lost(
        EdgeKind::NginxGuest,
        &[EdgeKind::Nginx, EdgeKind::NginxGuest],
    )
    .await;
}

#[tokio::test]
#[ignore = "needs Varnish, and `npm ci` in tests/browser"]
async fn varnish_passes_every_required_test_that_plain_varnish_passes() {
    assert_nothing_is_lost(EdgeKind::Varnish, &[EdgeKind::Varnish]).await;
}
