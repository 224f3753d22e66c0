//go:build linux || freebsd

package torproc

import "syscall"

// sysProcAttr has the kernel kill tor when we die. Tor gets a process group of
// its own so that Ctrl-C reaches only us, and we stop things in order.
func sysProcAttr() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}
