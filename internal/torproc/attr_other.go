//go:build !linux && !freebsd

package torproc

import "syscall"

// sysProcAttr leaves tor in our process group, where Ctrl-C reaches it. These
// systems have no parent-death signal, so after a crash tor ends only when it
// next polls for its __OwningControllerProcess.
func sysProcAttr() *syscall.SysProcAttr { return nil }
