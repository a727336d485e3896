# A whole VCL around cuepoint.vcl, for an origin at http://127.0.0.1:8000:
#
#     varnishd -f "$PWD/examples/varnish/default.vcl" -s malloc,12G \
#         -a :8080 -a cuepoint=127.0.0.1:7472 -p vsl_reclen=4084 -p vsl_mask=+ExpKill

vcl 4.1;

backend origin {
    .host = "127.0.0.1";
    .port = "8000";
}

include "./cuepoint.vcl";

# Your own subroutines go here. They still decide what is cached, and for whom.
