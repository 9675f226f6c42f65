# From the repository's root: docker build -f deploy/Dockerfile -t ringcached .
# docs/operations.md says how to allow io_uring in the container; without it, epoll serves.

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# The listening address is in a config file and not in the entry point, so that a -l given to
# `docker run` replaces it.
RUN useradd --system --uid 11211 --user-group --shell /usr/sbin/nologin ringcached \
    && install -d -o ringcached -g ringcached -m 700 /var/lib/ringcached \
    && echo '-l *' >/etc/ringcached.conf
COPY --from=build /src/target/release/ringcached /usr/local/bin/
USER 11211
EXPOSE 11211
ENTRYPOINT ["ringcached", "--config", "/etc/ringcached.conf", "--supervised"]
