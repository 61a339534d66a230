package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// version is set by the release build. Otherwise Go's build information tells.
var version string

func ownVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

type versionCommand struct{}

func (versionCommand) Run() error {
	signatures := "pure Go, several times slower than with cgo"
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "CGO_ENABLED" && setting.Value == "1" {
				signatures = "libsecp256k1"
			}
		}
	}
	_, err := fmt.Printf("gateway %s\n%s %s/%s\nsignatures: %s\n", ownVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH, signatures)
	return err
}
