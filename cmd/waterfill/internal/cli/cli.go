// Package cli holds what the commands share: the flags that choose an input
// ([AddInput]) and schemes ([AddScheme]), and the ways to warn, to show progress
// and to write a result.
package cli

import (
	"errors"
	"fmt"
)

// ErrReported ends a command with status 1, when it has said why already.
var ErrReported = errors.New("the failure has been reported")

// A UsageError is a mistake on the command line that a command finds itself.
type UsageError struct{ error }

// Usage marks err as a [UsageError].
func Usage(err error) error { return UsageError{err} }

// Usagef is [Usage] for a new error.
func Usagef(format string, args ...any) error { return Usage(fmt.Errorf(format, args...)) }
