package realnode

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

func runAs(c *exec.Cmd, uid, gid int) {
	c.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
}
