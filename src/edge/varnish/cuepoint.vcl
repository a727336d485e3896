# Cuepoint for Varnish, from `cuepoint edge varnish --print-config`.
# Include it at the end of your VCL, after your backend and your own access rules, and run:
#
#     varnishd ... -a cuepoint=%door% -p vsl_reclen=4084 -p vsl_mask=+ExpKill
#
# Cuepoint evicts. The size of the storage only guards it while Cuepoint is away, so keep that a
# fifth above the cache's capacity.

import std;

backend cuepoint_sidecar {
    .host = "%sidecar_host%";
    .port = "%sidecar_port%";
    .connect_timeout = 50ms;
    .first_byte_timeout = 50ms;
    .between_bytes_timeout = 50ms;
}

# The key is the host, the path as it was sent, the query without its signature, and a closed range.
sub cuepoint_make_key {
    set req.http.X-Cuepoint-Key = regsuball(
        regsub(req.url, "^[^?]*\??", "&"), "(?i)&(?:%unkeyed%)(?:=[^&]*)?(?=&|$)", "");
    set req.http.X-Cuepoint-Key = std.tolower(regsub(req.http.Host, "\.?(:\d+)?$", ""))
        + regsub(req.url, "\?.*", "")
        + regsub(regsub(req.http.X-Cuepoint-Key, "^&$", ""), "^&", "?");
    if (req.http.Range ~ "^bytes=(0|[1-9]\d{0,14})-(0|[1-9]\d{0,14})$") {
        set req.http.X-Cuepoint-Key = req.http.X-Cuepoint-Key + " " + req.http.Range;
        set req.http.X-Cuepoint-Keyed-Range = req.http.Range;
        # Varnish would cut the range out of the stored range again.
        unset req.http.Range;
    }
}

# The sidecar's orders, which name an object by its key.
sub cuepoint_take_order {
    set req.http.X-Cuepoint = "order";
    set req.hash_ignore_busy = true;
    if (req.method == "HEAD") {
        return (hash);
    }
    if (req.url == "/undecided") {
        ban("obj.http.X-Cuepoint-Generation == 0");
        std.log("cuepoint_verdict:order");
        std.log("cuepoint_key:-");
        return (synth(200));
    }
    return (purge);
}

# X-Cuepoint says where a request stands: unset, ask, store, pass, undecided, or one of the others.
sub vcl_recv {
    if (req.restarts == 0) {
        # Marks the request as having come through here. Unlike a header, a viewer cannot set it.
        set req.grace = 1ms;
        unset req.http.X-Cuepoint;
        unset req.http.X-Cuepoint-Keyed-Range;
        if (local.socket != "cuepoint") {
            unset req.http.X-Cuepoint-Generation;
        } else if (req.http.X-Cuepoint-Key) {
            call cuepoint_take_order;
        } else {
            set req.http.X-Cuepoint = "prefetch";
        }
        # Otherwise one URL could have the key of another.
        if (req.http.Host !~ "^[][A-Za-z0-9._:-]+$" || req.url !~ "^/") {
            return (synth(400));
        }
        if (req.method != "GET" && req.method != "HEAD") {
            unset req.http.X-Cuepoint-Key;
            return (pass);
        }
        call cuepoint_make_key;
        if (req.url ~ "^/cuepoint/(serve|cue-points)(\?|$)") {
            set req.http.X-Cuepoint = "player";
            return (pass);
        }
        if (req.url ~ "(?i)^[^?]*\.(m3u8|mpd)(\?|$)") {
            # The sidecar reads a manifest when it has just changed, so not from the cache.
            if (req.http.X-Cuepoint) {
                return (pass);
            }
            set req.http.X-Cuepoint = "manifest";
        }
    }
    if (req.http.X-Cuepoint == "pass" || (req.http.X-Cuepoint == "undecided" && "%undecided%" == "pass")) {
        return (pass);
    }
    return (hash);
}

sub vcl_hash {
    # Your own vcl_recv has returned. Without a key, the rest of this file leaves a request alone.
    if (req.grace != 1ms) {
        unset req.http.X-Cuepoint;
        unset req.http.X-Cuepoint-Key;
        unset req.http.X-Cuepoint-Keyed-Range;
    }
    if (req.http.X-Cuepoint-Key) {
        hash_data(req.http.X-Cuepoint-Key);
        # A manifest may have its viewer's signatures in it.
        if (req.http.X-Cuepoint == "manifest") {
            hash_data(req.url);
        }
        return (lookup);
    }
}

# A hit asks nothing. A miss is first passed to the sidecar, and then begun again with its verdict.
sub vcl_miss {
    if (req.http.X-Cuepoint == "order") {
        return (synth(404));
    }
    if (req.http.X-Cuepoint-Key && !req.http.X-Cuepoint) {
        set req.http.X-Cuepoint = "ask";
        return (pass);
    }
}

sub vcl_backend_fetch {
    if (bereq.http.X-Cuepoint == "ask" || bereq.http.X-Cuepoint == "player") {
        set bereq.backend = cuepoint_sidecar;
        set bereq.http.X-Cuepoint-Uri = bereq.url;
        set bereq.http.X-Cuepoint-Address = client.ip;
        if (bereq.http.X-Cuepoint == "player") {
            set bereq.first_byte_timeout = 250ms;
            return (fetch);
        }
        set bereq.url = "/ask";
        set bereq.http.X-Cuepoint-Method = bereq.method;
        set bereq.http.X-Cuepoint-Range = bereq.http.Range;
        unset bereq.http.Range;
        return (fetch);
    }
    if (bereq.http.X-Cuepoint-Keyed-Range) {
        set bereq.http.Range = bereq.http.X-Cuepoint-Keyed-Range;
    }
    # One key is one object, so the origin must not vary its reply.
    if (bereq.http.X-Cuepoint-Key) {
        unset bereq.http.Accept-Encoding;
    }
    if (!bereq.uncacheable && (bereq.http.X-Cuepoint == "store" || bereq.http.X-Cuepoint == "undecided")) {
        std.log("cuepoint_verdict:" + bereq.http.X-Cuepoint);
        std.log("cuepoint_cache:backend");
        std.log("cuepoint_key:" + bereq.http.X-Cuepoint-Key + " .");
        std.log("cuepoint_generation:" + bereq.http.X-Cuepoint-Generation);
    }
}

sub cuepoint_take_response {
    # A closed range is an object of its own. Varnish, which saw no Range, would refuse this header.
    if (bereq.http.X-Cuepoint-Keyed-Range && beresp.http.Content-Range) {
        set beresp.http.X-Cuepoint-Content-Range = beresp.http.Content-Range;
        unset beresp.http.Content-Range;
    }
    if (bereq.uncacheable) {
        return (deliver);
    }
    unset beresp.http.Vary;
    set beresp.grace = 0s;
    if ((beresp.status != 200 && beresp.status != 206) || beresp.http.Set-Cookie
        || beresp.http.Cache-Control ~ "(?i)no-cache|no-store|private") {
        set beresp.uncacheable = true;
        set beresp.ttl = 1s;
        return (deliver);
    }
    if (beresp.http.Cache-Control ~ "s-maxage=\d+") {
        set beresp.ttl = std.duration(regsub(beresp.http.Cache-Control, ".*s-maxage=(\d+).*", "\1s"), 0s);
    } else if (beresp.http.Cache-Control ~ "max-age=\d+") {
        set beresp.ttl = std.duration(regsub(beresp.http.Cache-Control, ".*max-age=(\d+).*", "\1s"), 0s);
    } else if (bereq.http.X-Cuepoint == "manifest") {
        set beresp.ttl = 1s;
    } else {
        set beresp.ttl = 1y;
    }
    if (bereq.http.X-Cuepoint == "manifest") {
        set beresp.storage = storage.Transient;
    } else if (bereq.http.X-Cuepoint-Generation ~ "^\d+$") {
        # As text, since it has more than the 15 digits of Varnish's integers.
        set beresp.http.X-Cuepoint-Generation = bereq.http.X-Cuepoint-Generation;
    } else {
        set beresp.http.X-Cuepoint-Generation = "0";
    }
    return (deliver);
}

sub vcl_backend_response {
    if (bereq.http.X-Cuepoint-Key) {
        call cuepoint_take_response;
    }
}

sub vcl_deliver {
    if (req.http.X-Cuepoint == "ask") {
        if (resp.status == 418) {
            set req.http.X-Cuepoint = "store";
            set req.http.X-Cuepoint-Generation = resp.http.X-Cuepoint-Generation;
        } else if (resp.status == 410) {
            set req.http.X-Cuepoint = "pass";
        } else {
            set req.http.X-Cuepoint = "undecided";
        }
        return (restart);
    }
    if (resp.http.X-Cuepoint-Content-Range) {
        set resp.http.Content-Range = resp.http.X-Cuepoint-Content-Range;
        unset resp.http.X-Cuepoint-Content-Range;
    }
    if (req.http.X-Cuepoint-Key && local.socket != "cuepoint" && req.http.X-Cuepoint != "player") {
        unset resp.http.X-Cuepoint-Generation;
        if (obj.hits > 0) {
            set resp.http.X-Cache = "HIT";
            std.log("cuepoint_cache:hit");
        } else {
            set resp.http.X-Cache = "MISS";
            std.log("cuepoint_cache:client");
        }
        std.log("cuepoint_verdict:" + req.http.X-Cuepoint);
        std.log("cuepoint_key:" + req.http.X-Cuepoint-Key + " .");
        std.log("cuepoint_generation:" + req.http.X-Cuepoint-Generation);
        std.log("cuepoint_validator:" + resp.http.ETag + resp.http.Last-Modified + resp.http.Content-Length);
    }
}
