//go:build !linux

package realnode

import (
	"os"
	"os/exec"
)

func endWithParent(*exec.Cmd, os.Signal) {}

func runAs(*exec.Cmd, int, int) {}
