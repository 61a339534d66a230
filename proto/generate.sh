#!/usr/bin/env bash
# Regenerates internal/pb from the .proto files here. Needs protoc.
set -euo pipefail
cd "$(dirname "$0")"
plugin=$(mktemp -d)
trap 'rm -r "$plugin"' EXIT
go build -o "$plugin/protoc-gen-go" google.golang.org/protobuf/cmd/protoc-gen-go
PATH="$plugin:$PATH" protoc --go_out=.. --go_opt=module=graphgateway ./*/*.proto
