//go:build linux

package proctest

import (
	"os"
	"os/exec"
	"syscall"
)

// endWithParent covers a test binary that dies without its clean-ups, as at a time-out.
func endWithParent(c *exec.Cmd, quit os.Signal) {
	if c.SysProcAttr == nil {
		c.SysProcAttr = &syscall.SysProcAttr{}
	}
	c.SysProcAttr.Pdeathsig, _ = quit.(syscall.Signal)
}

// RunAs makes a command run as another user, on Linux.
func RunAs(c *exec.Cmd, uid, gid int) {
	c.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
}
