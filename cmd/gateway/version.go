package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// version is set by the release build. Otherwise Go's build information tells.
var version string

type versionCommand struct{}

func (versionCommand) Run() error {
	name, signatures := version, "pure Go, several times slower than with cgo"
	if info, ok := debug.ReadBuildInfo(); ok {
		if name == "" {
			name = info.Main.Version
		}
		for _, setting := range info.Settings {
			if setting.Key == "CGO_ENABLED" && setting.Value == "1" {
				signatures = "libsecp256k1"
			}
		}
	}
	_, err := fmt.Printf("gateway %s\n%s %s/%s\nsignatures: %s\n", name, runtime.Version(), runtime.GOOS, runtime.GOARCH, signatures)
	return err
}
