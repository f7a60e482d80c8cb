# The image of bhd and bhclient: `podman build --format docker -t bhub .` or `docker build -f Containerfile -t bhub .`
# packaging/image/build makes the same image with no container tool. It reads the last stage below, so keep
# each instruction there on one line.

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --bins && packaging/image/fill-root target/release /image

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/bin
ENV BHUB_ADMIN_SOCKET=/var/lib/bhub/admin.sock
USER 65532:65532
WORKDIR /var/lib/bhub
VOLUME /var/lib/bhub
EXPOSE 3030/tcp
HEALTHCHECK --interval=30s --timeout=5s --start-period=10s CMD ["bhd", "health"]
CMD ["bhd"]
