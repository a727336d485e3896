# Cuepoint for Varnish, from `cuepoint edge varnish --print-config`. Do not edit it.
# Include it after your backends and before your own subroutines, and run:
#
#     varnishd ... -a cuepoint=%control% -p vsl_reclen=4084 -p vsl_mask=+ExpKill
#
# Your VCL still decides what may be cached, under which key and for how long. Cuepoint evicts, so
# keep the size of the storage a fifth above the cache's capacity.

import purge;
import std;

backend cuepoint_sidecar {
    .host = "%sidecar_host%";
    .port = "%sidecar_port%";
    .connect_timeout = 50ms;
    .first_byte_timeout = 250ms;
    .between_bytes_timeout = 250ms;
%probe%
}

sub vcl_recv {
    # This file's vcl_deliver has restarted the request, and your vcl_recv has had it already.
    if (req.restarts > 0 && req.http.X-Cuepoint-Pass) {
        return (pass);
    }
    unset req.http.X-Cuepoint-Pass;
    # The sidecar's orders come on the private listener: hello, find, evict, or forbid.
    if (local.socket == "cuepoint" && req.http.X-Cuepoint-Order) {
        return (hash);
    }
    # For players: how to serve a seek, where a video starts at once, and the script that snaps seeks.
    if (req.url ~ "%player_route%") {
        return (pass);
    }
}

# This runs after every vcl_recv, so it sees the URL as your rewrites have left it.
sub vcl_hash {
    # If this file comes last, your vcl_recv has rewritten a restarted request's URL a second time.
    if (req.restarts > 0 && req.http.X-Cuepoint-Pass) {
        set req.url = req.http.X-Cuepoint-Pass;
    }
    unset req.http.X-Cuepoint-Pass;
    unset req.http.X-Cuepoint-Key;
    unset req.http.X-Cuepoint-Url;
    unset req.http.X-Cuepoint-Failure;
    if (local.socket != "cuepoint") {
        unset req.http.X-Cuepoint-Order;
        unset req.http.X-Cuepoint-Kind;
    }
    if (req.http.X-Cuepoint-Order) {
        set req.http.Host = req.http.X-Cuepoint-Host;
        set req.url = req.http.X-Cuepoint-Path;
        set req.hash_ignore_busy = true;
    } else if (regsub(req.url, "\?.*", "") ~ "(?i)%media_path%") {
        if (req.url ~ "(?i)[?&](%unkeyed%)(=|&|$)") {
            set req.http.X-Cuepoint-Url = req.url;
            set req.url = %media_url%;
        }
    } else if (req.url ~ "(?i)[?&]cmcd(=|&|$)") {
        set req.http.X-Cuepoint-Url = req.url;
        set req.url = %other_url%;
    }
    set req.http.X-Cuepoint-Key = req.http.Host + req.url;
    # Varnish can neither serve nor pass several ranges at once. HTTP lets it send the whole file.
    if (req.http.Range ~ "," && %is_media_request%) {
        unset req.http.Range;
    }
}

# The origin gets the URL with the parameters that were left out of the key. The test makes sure
# that a forged header could add nothing else.
sub cuepoint_restore_url {
    if (req.http.X-Cuepoint-Url && (req.url == %media_url% || req.url == %other_url%)) {
        set req.url = req.http.X-Cuepoint-Url;
    }
    unset req.http.X-Cuepoint-Url;
}

sub cuepoint_evict {
    # Nothing is purged if your vcl_hash adds data that the sidecar's request lacks.
    if (purge.hard() > 0) {
        return (synth(200, "Cuepoint"));
    }
    return (synth(404, "Cuepoint"));
}

sub vcl_hit {
    if (local.socket == "cuepoint" && req.http.X-Cuepoint-Order) {
        if (req.http.X-Cuepoint-Order == "find") {
            return (deliver);
        }
        call cuepoint_evict;
    }
    call cuepoint_restore_url;
}

sub vcl_miss {
    if (local.socket == "cuepoint" && req.http.X-Cuepoint-Order) {
        if (req.http.X-Cuepoint-Order == "evict") {
            call cuepoint_evict;
        }
        if (req.http.X-Cuepoint-Order == "forbid") {
            return (fetch);
        }
        return (synth(404, "Cuepoint"));
    }
    call cuepoint_restore_url;
    # The sidecar reads a manifest or an index. It has no viewer's cookies or password, so what it
    # is sent must not be stored.
    if (req.http.X-Cuepoint-Kind) {
        return (pass);
    }
    # A miss fetches the whole file. If that could not be kept the last time, only the range is fetched.
    if (req.is_hitmiss && req.http.Range && %is_media_request%) {
        return (pass);
    }
}

# Varnish takes in a passed reply as fast as the origin sends it, however slowly the viewer reads. So
# a browser gets a long range in parts, and asks for the rest. Other players would take that for the
# end of the file.
sub cuepoint_shorten_range {
    if (req.http.Range ~ "^bytes=\d{1,14}-\d{0,14}$" && (!req.http.User-Agent || req.http.User-Agent ~ "^Mozilla/")) {
        set req.http.X-Cuepoint-Last = std.integer(regsub(req.http.Range, "^bytes=(\d+).*", "\1"), 0) + %large_bytes% - 1;
        if (req.http.Range ~ "-$" || std.integer(regsub(req.http.Range, ".*-", ""), 0) > std.integer(req.http.X-Cuepoint-Last, 0)) {
            set req.http.Range = regsub(req.http.Range, "\d*$", "") + req.http.X-Cuepoint-Last;
        }
        unset req.http.X-Cuepoint-Last;
    }
}

sub vcl_pass {
    if (local.socket == "cuepoint" && req.http.X-Cuepoint-Order) {
        return (synth(409));
    }
    # `cuepoint edge varnish --check` sends this, to learn whether a URL comes through this file.
    if (req.method == "OPTIONS" && req.http.User-Agent ~ "^cuepoint-check/" && req.http.X-Cuepoint-Key) {
        return (synth(299));
    }
    call cuepoint_restore_url;
    if (%is_media_request%) {
        call cuepoint_shorten_range;
    }
}

sub vcl_pipe {
    call cuepoint_restore_url;
    unset bereq.http.X-Cuepoint-Key;
    if (bereq.http.X-Cuepoint-Url) {
        set bereq.url = req.url;
        unset bereq.http.X-Cuepoint-Url;
    }
}

sub vcl_synth {
    if (local.socket == "cuepoint" && req.http.X-Cuepoint-Order) {
        # A ban works even if your vcl_recv has refused the order. It frees memory later than a purge.
        if (req.http.X-Cuepoint-Order == "evict" && (resp.status != 200 || resp.reason != "Cuepoint")) {
            ban("obj.http.X-Cuepoint-Key == " + req.http.X-Cuepoint-Host + req.http.X-Cuepoint-Path);
        }
        if (req.http.X-Cuepoint-Order == "hello") {
            std.log("cuepoint_key:hello");
        }
        if (resp.reason != "Cuepoint") {
            set resp.http.X-Cuepoint-Locked-Out = "true";
        }
        set resp.http.X-Cuepoint-Config = "guest %digest%";
        return (deliver);
    }
}

sub vcl_backend_fetch {
    if (bereq.url ~ "%player_route%") {
        set bereq.backend = cuepoint_sidecar;
        set bereq.http.X-Cuepoint-Uri = bereq.url;
        set bereq.http.X-Cuepoint-Address = client.ip;
        set bereq.url = regsub(bereq.url, "^[^?]*/cuepoint/", "/cuepoint/");
        return (fetch);
    }
    if (local.socket == "cuepoint" && bereq.http.X-Cuepoint-Order) {
        set bereq.backend = cuepoint_sidecar;
        set bereq.url = "/alive";
        return (fetch);
    }
    if (bereq.retries > 0 && bereq.http.X-Cuepoint-Failure) {
        set bereq.backend = cuepoint_sidecar;
        set bereq.url = "/stale";
        return (fetch);
    }
    if (bereq.uncacheable) {
        unset bereq.http.X-Cuepoint-Key;
    } else if (%is_video_fetch%) {
        # Other viewers wait for this fetch, so one that hangs is given up and tried once more.
        set bereq.between_bytes_timeout = 10s;
        if (bereq.retries == 0) {
            set bereq.first_byte_timeout = 5s;
        } else {
            set bereq.first_byte_timeout = 60s;
        }
    }
}

# The origin has failed. If there is an expired copy, the fetch is conditional, and is repeated with
# the sidecar as its backend. A 304 from there revives the copy for a second.
sub cuepoint_try_expired_copy {
    if (!bereq.uncacheable && !bereq.is_bgfetch && !bereq.http.X-Cuepoint-Failure && %is_video_fetch%
        && (bereq.http.If-None-Match || bereq.http.If-Modified-Since)) {
        set bereq.http.X-Cuepoint-Failure = beresp.status;
        return (retry);
    }
}

sub cuepoint_log_fetch {
    std.log("cuepoint_key:" + bereq.http.X-Cuepoint-Key + " .");
    std.log("cuepoint_kind:" + beresp.http.X-Cuepoint-Kind);
    std.log("cuepoint_address:" + client.ip);
    std.log("cuepoint_background:" + bereq.is_bgfetch);
    std.log("cuepoint_revalidated:" + beresp.was_304);
}

sub cuepoint_revive {
    if (!beresp.was_304 || std.integer(time=now) >= std.integer(beresp.http.X-Cuepoint-Stale-Until, 0)) {
        return (error(std.integer(bereq.http.X-Cuepoint-Failure, 503)));
    }
    set beresp.ttl = 1s;
    set beresp.grace = 0s;
    set beresp.keep = std.time(beresp.http.X-Cuepoint-Stale-Until, now) - now;
    if (beresp.http.X-Cuepoint-Kind == "media") {
        call cuepoint_log_fetch;
        std.log("cuepoint_revived:true");
    }
    return (deliver);
}

sub cuepoint_set_lifetime {
    # Only Varnish's own defaults are replaced: 120 s of lifetime, 10 s of grace, and no keep.
    if (beresp.http.Cache-Control !~ "(?i)max-?age" && !beresp.http.Expires
        && beresp.ttl + beresp.age > 119s && beresp.ttl + beresp.age < 121s) {
        if (beresp.http.X-Cuepoint-Kind == "manifest") {
            set beresp.ttl = 1s;
        }%media_lifetime%
    }
    if (beresp.grace == 10s && beresp.http.Cache-Control !~ "(?i)stale-while-revalidate") {
        set beresp.grace = 0s;
    }
    # An expired copy is kept to be revalidated, and to stand in while the origin is down. A manifest
    # with a query may be one viewer's own, so it is kept for less.
    if (beresp.keep == 0s) {
        set beresp.keep = 1d;
        if (beresp.http.X-Cuepoint-Kind == "manifest" && bereq.http.X-Cuepoint-Key ~ "\?") {
            set beresp.keep = 10m;
        }
    }

    # A 304 must not change the digest of the body that is kept.
    if (beresp.was_304 && beresp.http.X-Cuepoint-MD5) {
        set beresp.http.Content-MD5 = beresp.http.X-Cuepoint-MD5;
    } else if (beresp.http.Content-MD5) {
        set beresp.http.X-Cuepoint-MD5 = beresp.http.Content-MD5;
    }

    unset beresp.http.X-Cuepoint-Stale-Until;
    if (beresp.http.Cache-Control ~ "(?i)must-revalidate|proxy-revalidate|no-cache") {
        # The origin forbids serving it stale.
    } else if (beresp.http.Cache-Control ~ "(?i)stale-if-error=\d") {
        set beresp.http.X-Cuepoint-Stale-Until = std.integer(time=now + beresp.ttl
            + std.duration(regsub(beresp.http.Cache-Control, "(?i).*stale-if-error=(\d{1,9}).*", "\1s"), 0s));
    } else if (beresp.http.Cache-Control !~ "(?i)s-maxage") {
        set beresp.http.X-Cuepoint-Stale-Until = std.integer(time=now + beresp.ttl + beresp.keep);
    }
    # Varnish revives only a copy that has a validator. Viewers never see this one.
    if (beresp.http.X-Cuepoint-Stale-Until && !beresp.http.ETag && !beresp.http.Last-Modified) {
        set beresp.http.ETag = {"W/"cuepoint""};
    }
}

sub vcl_backend_response {
    if (beresp.backend == cuepoint_sidecar) {
        if (bereq.http.X-Cuepoint-Failure) {
            call cuepoint_revive;
        }
        # This URL is a key, a licence, or a large file that Cuepoint refused. It is passed from now on.
        if (bereq.http.X-Cuepoint-Order) {
            return (pass(1d));
        }
        set beresp.uncacheable = true;
        return (deliver);
    }
    if (beresp.status == 500 || beresp.status >= 502 && beresp.status <= 504) {
        call cuepoint_try_expired_copy;
    }
    # A prefetch can come before a live segment exists. Viewers must not be served that error.
    if (local.socket == "cuepoint" && bereq.http.X-Cuepoint-Generation && beresp.status != 200) {
        return (abandon);
    }
    unset beresp.http.X-Cuepoint-Kind;
    if (bereq.http.X-Cuepoint-Key && !bereq.uncacheable && beresp.status == 200) {
        # A reply of exactly %key_bytes% bytes is taken for an AES key, whatever it is called.
        if (beresp.http.Content-Length == "%key_bytes%") {
            set beresp.uncacheable = true;
        }
%classify_fetch%
%when_away%
        if (beresp.http.X-Cuepoint-Kind) {
            set beresp.http.X-Cuepoint-Key = bereq.http.X-Cuepoint-Key;
            call cuepoint_set_lifetime;
        }
        if (beresp.http.X-Cuepoint-Kind == "media") {
            call cuepoint_log_fetch;
        }
        # A small reply of any other kind could be a key or a licence, which the sidecar then evicts.
        if (!beresp.http.X-Cuepoint-Kind && beresp.http.Content-Length !~ "^\d{5}") {
            set beresp.http.X-Cuepoint-Key = bereq.http.X-Cuepoint-Key;
            call cuepoint_log_fetch;
        }
    }
}

sub vcl_backend_error {
    if (!bereq.http.X-Cuepoint-Failure && !bereq.http.X-Cuepoint-Order) {
        if (bereq.retries == 0 && !bereq.uncacheable && %is_video_fetch%
            && !bereq.http.If-None-Match && !bereq.http.If-Modified-Since) {
            std.rollback(bereq);
            return (retry);
        }
        call cuepoint_try_expired_copy;
    }
}

sub vcl_deliver {
    if (local.socket == "cuepoint" && req.http.X-Cuepoint-Order) {
        if (req.http.X-Cuepoint-Order != "find") {
            return (synth(409));
        }
        set resp.http.X-Cuepoint-Ttl = obj.ttl;
        return (deliver);
    }
    # A large file turns out to be one that may not be kept. Its fetch is given up, and the request
    # is passed with its range.
    if (obj.uncacheable && resp.http.X-Cuepoint-Kind == "media" && req.http.Range && req.restarts == 0
        && %is_media_request% && std.integer(resp.http.Content-Length, 0) > %large_bytes%) {
        set req.http.X-Cuepoint-Pass = req.url;
        return (restart);
    }
    if (resp.http.ETag == {"W/"cuepoint""}) {
        unset resp.http.ETag;
    }
    unset resp.http.X-Cuepoint-Key;
    unset resp.http.X-Cuepoint-Kind;
    unset resp.http.X-Cuepoint-MD5;
    unset resp.http.X-Cuepoint-Stale-Until;
    if (req.http.X-Cuepoint-Key && req.method == "GET" && req.url !~ "%player_route%") {
%classify_delivery%
    }
    if (resp.http.X-Cuepoint-Kind) {
        if (obj.hits > 0) {
            set resp.http.X-Cache = "HIT";
        } else {
            set resp.http.X-Cache = "MISS";
        }
        std.log("cuepoint_key:" + req.http.X-Cuepoint-Key + " .");
        std.log("cuepoint_kind:" + resp.http.X-Cuepoint-Kind);
        std.log("cuepoint_size:" + resp.http.Content-Length);
        unset resp.http.X-Cuepoint-Kind;
    }
}
