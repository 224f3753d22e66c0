//go:build !windows

package atomicfile

// patiently has nothing to wait for: only on Windows is an open file in the way.
func patiently(do func() error) error { return do() }
