//! Stock nginx and Varnish with the sidecar. Most scenarios run against all three set-ups: the
//! complete nginx site, an nginx site of the operator's own, and Varnish.

mod browser;
mod check;
mod conformance;
mod files;
mod fleets;
mod freshness;
mod library;
mod operator;
mod own_sites;
mod privacy;
mod ranges;
mod scenarios;
mod starts;
mod title;

use std::fs;

use crate::support::*;

/// Makes a module of tests that run these scenarios on one kind of edge.
macro_rules! on_edge {
    ($name:ident, $kind:ident, $reason:literal, $($file:ident::$scenario:ident),* $(,)?) => {
        mod $name {
            $(
                #[tokio::test]
                #[ignore = $reason]
                async fn $scenario() {
                    super::$file::$scenario(crate::support::EdgeKind::$kind).await;
                }
            )*
        }
    };
}

macro_rules! on_edges {
    (all: [$($all:tt)*], not_in_own_nginx_site: [$($printed:tt)*]) => {
        on_edge!(nginx, Nginx, "needs nginx, ffmpeg and promtool", $($all)* $($printed)*);
        on_edge!(nginx_guest, NginxGuest, "needs nginx, ffmpeg and promtool", $($all)*);
        on_edge!(varnish, Varnish, "needs Varnish, ffmpeg and promtool", $($all)* $($printed)*);
    };
}

// In an nginx site of the operator's own, stale copies, locks and manifests' lifetimes are the
// operator's to set.
on_edges!(
    all: [
        check::check_passes_a_sound_set_up_and_names_what_is_missing,
        scenarios::bodies_are_right_and_the_ledger_matches_through_restarts,
        operator::commands_take_effect_on_the_edge,
        scenarios::restart_of_the_sidecar_costs_no_object,
        scenarios::stopping_sidecar_finishes_its_prefetches,
        scenarios::viewers_are_served_while_the_service_or_the_sidecar_is_away,
        scenarios::ten_viewers_share_one_fill_and_do_not_queue_for_a_pass,
        scenarios::keys_drop_signatures_when_told_and_keep_versions_and_hosts,
        scenarios::manifests_register_videos_and_a_change_evicts,
        scenarios::player_routes_snap_a_seek_and_fail_open,
        scenarios::object_that_the_edge_drops_by_itself_leaves_the_ledger,
        starts::opening_a_title_prefetches_its_start_and_viewers_share_that_fetch,
        starts::hints_serve_a_stream_with_no_manifest_and_an_early_one_does_no_harm,
        privacy::private_media_is_not_shared,
        privacy::key_is_never_stored_whatever_it_is_called,
        privacy::signatures_stay_in_keys_and_out_of_logs,
        privacy::prefetched_segments_are_hits_with_each_sites_cors_header,
        freshness::cmcd_splits_no_key,
        freshness::media_and_manifests_are_known_by_their_type,
        freshness::expired_segment_is_revalidated_and_is_no_cue_point,
        freshness::new_validator_evicts_the_old_encoding,
        freshness::restarted_live_stream_evicts_its_old_segments,
        freshness::live_segments_have_a_short_lifetime,
        freshness::resumed_download_of_a_changed_file_starts_again,
    ],
    not_in_own_nginx_site: [
        check::check_finds_an_outdated_config,
        scenarios::outdated_config_keeps_working_and_is_called_unsafe,
        ranges::random_ranges_equal_the_origins_while_files_are_evicted_and_replaced,
        privacy::what_is_not_media_is_left_alone,
        freshness::age_expires_and_the_default_lifetime_count,
        freshness::viewers_of_a_live_playlist_share_each_fetch,
        freshness::held_title_plays_while_the_origin_is_down_unless_forbidden,
        freshness::hung_fetch_holds_other_viewers_up_for_seconds,
    ]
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
