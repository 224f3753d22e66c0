//go:build !unix

package protect

import "os/exec"

// runAsOwner leaves a worker to run as we do: here there is no root to give up.
func runAsOwner(*exec.Cmd, Tor) error { return nil }

func checkOnlyRootControls(...string) error { return nil }
