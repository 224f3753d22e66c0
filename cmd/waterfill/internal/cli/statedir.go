package cli

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// defaultStateDir returns where a client's state goes unless --state-dir says
// otherwise, or "" if the user has no home directory. It is never a cache or
// temporary directory, since a client that loses its state draws new guards.
func defaultStateDir() string {
	users := userStateDir()
	// Systemd names a service's directories, with colons between (systemd.exec(5)).
	services, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":")
	// A service that ran before we honoured that variable keeps its guards.
	if !filepath.IsAbs(services) || holdsGuards(users) && !holdsGuards(services) {
		return users
	}
	return services
}

func holdsGuards(dir string) bool {
	return dir != "" && slices.ContainsFunc([]string{"guards.json", "tor/state", "tor-plain/state"}, func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return err == nil
	})
}

func userStateDir() string {
	// The XDG specification says to ignore a relative path.
	base := os.Getenv("XDG_STATE_HOME")
	if filepath.IsAbs(base) {
		return filepath.Join(base, "waterfill")
	}
	var err error
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		base, err = os.UserConfigDir()
	} else {
		base, err = os.UserHomeDir()
		base = filepath.Join(base, ".local", "state")
	}
	if err != nil {
		return ""
	}
	return filepath.Join(base, "waterfill")
}

// ErrNoStateDir is for a command whose --state-dir is empty.
var ErrNoStateDir = Usagef("no state directory: name one with --state-dir")

// AddStateDir gives cmd the flag --state-dir.
func AddStateDir(cmd *cobra.Command, dir *string, usage string) {
	cmd.Flags().StringVar(dir, "state-dir", defaultStateDir(), usage)
	cobra.CheckErr(cmd.MarkFlagDirname("state-dir"))
}
