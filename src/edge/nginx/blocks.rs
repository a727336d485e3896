//! The directives that the config has in more than one place. nginx can share them only through
//! further files, and an operator should have one to include.

pub const PROXY: &str = r#"
    proxy_http_version 1.1;
    proxy_buffer_size 16k;
    proxy_buffers 16 16k;
    proxy_force_ranges on;
    proxy_cache_key $cuepoint_key;
    # One key is one file, so the origin must not vary its reply.
    proxy_ignore_headers Vary;
    proxy_set_header Accept-Encoding "";
    proxy_set_header Connection "";
    proxy_set_header Host %origin_host%;
    proxy_ssl_server_name on;
    proxy_ssl_name %origin_name%;
"#;

/// A closed range is an object of its own, kept as the origin's 206. `slice` is not used: behind
/// an `error_page` it sends the right length and the wrong bytes.
pub const STORE: &str = r#"
        proxy_pass %origin_scheme%://cuepoint_origin;
        proxy_set_header Accept-Encoding "";
        proxy_set_header Connection "";
        proxy_set_header Host %origin_host%;
        proxy_set_header Range $cuepoint_range;
        proxy_cache cuepoint;
        proxy_cache_valid 200 206 1y;
        proxy_no_cache $cuepoint_no_media;
        proxy_cache_lock on;
        proxy_cache_lock_age 2m;
        proxy_cache_lock_timeout 2m;
"#;

pub const PASS: &str = r"
        proxy_pass %origin_scheme%://cuepoint_origin;
";

/// Keyed by the whole URL, since a manifest may have its viewer's signatures in it.
pub const MANIFEST: &str = r"
        proxy_pass %origin_scheme%://cuepoint_origin;
        proxy_cache cuepoint_manifests;
        proxy_cache_key $host$request_uri;
        proxy_cache_valid 200 1s;
";
