//! Stock nginx and Varnish with the sidecar. Each scenario runs against both.

mod browser;
mod library;
mod scenarios;

use std::fs;

use crate::support::*;

macro_rules! on_both_edges {
    ($($scenario:ident),* $(,)?) => {
        on_both_edges!(@ nginx, Nginx, "needs nginx, ffmpeg and promtool", $($scenario),*);
        on_both_edges!(@ varnish, Varnish, "needs Varnish, ffmpeg and promtool", $($scenario),*);
    };
    (@ $module:ident, $kind:ident, $reason:literal, $($scenario:ident),*) => {
        mod $module {
            $(
                #[tokio::test]
                #[ignore = $reason]
                async fn $scenario() {
                    super::scenarios::$scenario(crate::support::EdgeKind::$kind).await;
                }
            )*
        }
    };
}

on_both_edges!(
    bodies_are_right_and_the_ledger_matches_through_restarts,
    restart_of_the_sidecar_costs_no_object_that_was_admitted,
    stopping_sidecar_finishes_its_prefetches,
    viewers_are_served_while_the_service_or_the_sidecar_is_away,
    ten_viewers_share_one_fill_and_do_not_queue_for_a_pass,
    keys_drop_signatures_and_keep_versions_and_hosts,
    manifests_register_videos_and_a_change_evicts,
    player_routes_snap_a_seek_and_fail_open,
    object_that_the_edge_drops_by_itself_leaves_the_ledger,
);

#[test]
fn example_configs_are_what_the_sidecar_prints() {
    for (file, flags) in [
        (
            "nginx/cuepoint.conf",
            "nginx --origin http://127.0.0.1:8000",
        ),
        ("varnish/cuepoint.vcl", "varnish"),
    ] {
        let example =
            fs::read_to_string(format!("{}/examples/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert_eq!(
            cuepoint()
                .arg("edge")
                .args(flags.split(' '))
                .arg("--print-config")
                .succeeds(),
            example
        );
    }
}

#[test]
fn flag_cannot_write_directives_into_the_config() {
    let mut print = cuepoint();
    print.args([
        "edge",
        "nginx",
        "--print-config",
        "--origin",
        "http://o",
        "--origin-host",
        "a; return 200",
    ]);
    assert_has(
        &print.fails(),
        "--origin-host \"a; return 200\" may have only",
    );
}
