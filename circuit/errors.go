package circuit

import (
	"context"
	"errors"
	"fmt"

	"github.com/waterfill/waterfill/internal/control"
)

// The reasons why a dial fails; test for them with [errors.Is]. A dial may also
// fail with its context's error, with [selector.ErrNotLive], or with a
// [*selector.NoRelayError] when the network has no path for it.
var (
	// ErrClosed means that the Manager or the Dialer was closed.
	ErrClosed = errors.New("circuit: closed")
	// ErrReplaced means that a newer Manager has joined the same tor.
	ErrReplaced = errors.New("another manager has taken over this tor")
	// ErrNotReady means that tor is out of reach or offline, or lacks a usable directory.
	ErrNotReady = errors.New("tor is not ready")
	// ErrForbidden means that tor's rules bar the destination, as they do
	// private addresses.
	ErrForbidden = errors.New("destination not allowed")
	// ErrNoCircuit means that every attempt to build a circuit failed, or that
	// none could be made.
	ErrNoCircuit = errors.New("no circuit could be built")
	// ErrDiverted means that the stream was cut because tor or another
	// controller was putting it on a path of their own.
	ErrDiverted = errors.New("stream cut: it was not on the chosen path")

	// ErrExitPolicy means that the exits that were tried refuse the destination.
	ErrExitPolicy = errors.New("refused by the exit's policy")
	// ErrHostUnreachable means that the exits found no such name, or no route to it.
	ErrHostUnreachable = errors.New("host not found or unreachable")
	// ErrConnRefused means that the destination refused the connection.
	ErrConnRefused = errors.New("connection refused")
	// ErrTimeout means that tor or the exit gave up waiting.
	ErrTimeout = errors.New("timed out")
	// ErrStreamFailed covers tor's other failures, such as the loss of the circuit.
	ErrStreamFailed = errors.New("stream failed")
)

// An OptionError names an option of tor's that a Manager cannot honour.
type OptionError struct {
	Option string
	Err    error
}

func (e *OptionError) Error() string {
	return fmt.Sprintf("cannot honour tor's option %s: %v", e.Option, e.Err)
}

func (e *OptionError) Unwrap() error { return e.Err }

// A dialError is the error of a dial. It is a [net.Error].
type dialError struct {
	address string
	err     error
}

func (e *dialError) Error() string   { return fmt.Sprintf("dial %q through tor: %v", e.address, e.err) }
func (e *dialError) Unwrap() error   { return e.err }
func (e *dialError) Temporary() bool { return false }

func (e *dialError) Timeout() bool {
	return errors.Is(e.err, ErrTimeout) || errors.Is(e.err, context.DeadlineExceeded)
}

func errLastAttempt(why string) error {
	return fmt.Errorf("%w (the last attempt: %s)", ErrNoCircuit, why)
}

func errEnded(reason control.Reason) error {
	return fmt.Errorf("%w: tor gives the reason %s", ErrStreamFailed, reason)
}
