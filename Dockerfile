# Untested: this image has never been built.
#
#   docker build -t gateway .
#   docker run -p 7700:7700 -v "$PWD/my.json:/config.json:ro" -v gateway-data:/data gateway /config.json
FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=docker
RUN go build -ldflags "-s -w -X main.version=$VERSION" -o /out/gateway ./cmd/gateway && mkdir /out/data

# The base image has the C library that libsecp256k1 needs, and root certificates.
FROM gcr.io/distroless/base-debian12:nonroot
COPY --from=build /out/gateway /usr/local/bin/gateway
COPY --from=build --chown=nonroot:nonroot /out/data /data
# The default data_dir lies in the working directory.
WORKDIR /data
VOLUME /data
EXPOSE 7700 7301
ENTRYPOINT ["gateway"]
