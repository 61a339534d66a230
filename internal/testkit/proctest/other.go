//go:build !linux

package proctest

import (
	"os"
	"os/exec"
)

func endWithParent(*exec.Cmd, os.Signal) {}

// RunAs makes a command run as another user, on Linux.
func RunAs(*exec.Cmd, int, int) {}
