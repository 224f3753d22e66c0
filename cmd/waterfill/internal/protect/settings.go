package protect

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/selector"
)

const (
	settingsName    = "waterfill-protect.json"
	settingsVersion = 1
)

// Settings are what the user last asked for. They lie in tor's data directory, apart
// from the state, since they must outlast a run that could draw no guard.
type settings struct {
	Version int `json:"version"`
	// Scheme holds the flags that ask for it.
	Scheme      []string `json:"scheme"`
	KeepCurrent bool     `json:"keep_current"`
}

func (s settings) equal(other settings) bool {
	return s.Version == other.Version && s.KeepCurrent == other.KeepCurrent && slices.Equal(s.Scheme, other.Scheme)
}

// Manages reports whether "waterfill protect" has taken charge of a tor's data directory.
func Manages(dataDir string) bool { return exists(filepath.Join(dataDir, settingsName)) }

// loadSettings returns zero settings if there are none.
func loadSettings(dataDir string) (s settings, err error) {
	path := filepath.Join(dataDir, settingsName)
	text, err := atomicfile.Read(path, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return s, err
	}
	err = json.Unmarshal(text, &s)
	switch {
	case err == nil && s.Version > settingsVersion:
		return s, fmt.Errorf("%s is of version %d, from a later release of waterfill", path, s.Version)
	case err == nil && (s.Version < 1 || len(s.Scheme) == 0):
		err = errors.New("it has no version or no scheme")
	}
	if err != nil {
		return s, fmt.Errorf("%s is damaged: %w; remove it, and run \"waterfill protect\" again", path, err)
	}
	return s, nil
}

func (s settings) save(dataDir string) error {
	text, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return atomicfile.WriteFor(nil, filepath.Join(dataDir, settingsName), append(text, '\n'), 0o600)
}

func removeSettings(dataDir string) error {
	path := filepath.Join(dataDir, settingsName)
	atomicfile.SweepFor(path)
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// settle lays a request over the saved settings, and returns the result and its scheme.
func (q request) settle(saved settings, dataDir string) (settings, selector.Scheme, error) {
	s := settings{Version: settingsVersion, KeepCurrent: saved.KeepCurrent}
	if q.KeepCurrent != nil {
		s.KeepCurrent = *q.KeepCurrent
	}
	args := q.Scheme
	switch {
	case slices.Contains(args, "--selector"):
	case saved.Version != 0:
		args = slices.Concat(saved.Scheme, args)
	default:
		args = slices.Concat(firstScheme(dataDir), args)
	}
	cmd := new(cobra.Command)
	schemes := cli.AddScheme(cmd, preselect.Recommended)
	if err := cmd.ParseFlags(args); err != nil {
		return s, nil, fmt.Errorf("the scheme of the last run cannot be asked for: %w; give --selector", err)
	}
	scheme, err := schemes.One()
	if err != nil {
		return s, nil, err
	}
	s.Scheme, err = schemes.Args()
	return s, scheme.Scheme, err
}

// firstScheme returns the flags for a tor that has no settings. If "waterfill preselect"
// has given it guards, their scheme stays, since a change would cost a draw.
func firstScheme(dataDir string) []string {
	if last, ok := preselect.LastScheme(dataDir); ok {
		return preselect.SchemeFlags(last)
	}
	return []string{"--selector", preselect.Recommended}
}
