//go:build !unix

package torproc

// OtherOwner returns "": only on Unix does tor care who owns its directories.
func OtherOwner(string) string { return "" }

// GiveTo does nothing: only on Unix has tor the option User.
func GiveTo(_, _ string) error { return nil }
