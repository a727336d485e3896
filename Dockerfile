FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
COPY --from=build /installed/bin/cuepoint /usr/local/bin/cuepoint
# For NATS over TLS, with a certificate from a public authority.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
RUN install --directory --owner 65532 --group 65532 /var/lib/cuepoint
USER 65532:65532
EXPOSE 7470 9470
ENTRYPOINT ["cuepoint"]
# It does not start without CUEPOINT_TOKENS_FILE, or CUEPOINT_ALLOW_UNAUTHENTICATED=true.
CMD ["serve", "--listen=0.0.0.0:7470", "--metrics-listen=0.0.0.0:9470", "--data-dir=/var/lib/cuepoint"]
