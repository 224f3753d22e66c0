package torproc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
)

// PrivateOnlyEnv names a variable that the tests set. With it, [Start] refuses a tor that
// could reach the public network. It is in the environment so that it also holds for
// the programs that a test runs.
const PrivateOnlyEnv = "WATERFILL_TEST_PRIVATE_ONLY"

// ErrPublic is the refusal of such a tor.
var ErrPublic = errors.New("this tor could reach the public network: it has neither private authorities nor DisableNetwork 1")

// KeepPrivate returns the arguments with which a tor may run, or [ErrPublic].
// Unless [PrivateOnlyEnv] is set, it does nothing.
func KeepPrivate(ctx context.Context, binary string, args []string) ([]string, error) {
	if os.Getenv(PrivateOnlyEnv) == "" {
		return args, nil
	}
	// Only tor knows what its files, their includes and its arguments add up to.
	options := make(control.Options)
	if err := dump(ctx, options, binary, "short", slices.Clip(args)); err != nil {
		// Let tor say for itself what is wrong, where it can do no harm.
		return append(slices.Clip(args), "DisableNetwork", "1"), nil //nolint:nilerr // as above
	}
	if options.Get("DisableNetwork") != "1" && !allOnLoopback(options["DirAuthority"]) {
		return nil, fmt.Errorf("%w, and %s is set", ErrPublic, PrivateOnlyEnv)
	}
	return args, nil
}

// allOnLoopback reports whether there are DirAuthority lines, and each names this machine.
// Any such line replaces tor's own authorities and its fallback directories.
func allOnLoopback(authorities []string) bool {
	isLoopback := func(word string) bool {
		addr, err := netip.ParseAddrPort(word)
		return err == nil && addr.Addr().IsLoopback()
	}
	for _, line := range authorities {
		if !slices.ContainsFunc(strings.Fields(line), isLoopback) {
			return false
		}
	}
	return len(authorities) > 0
}
