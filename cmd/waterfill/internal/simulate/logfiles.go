package simulate

import (
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/sim"
)

// logPath gives each of several schemes a folder, since TorPS's scripts take all
// the files of a folder for one experiment.
func (c *Command) logPath(scheme sim.Scheme) string {
	dir := c.TorPSDir
	if len(c.Config.Schemes) > 1 {
		dir = filepath.Join(dir, scheme.Name)
	}
	return filepath.Join(dir, "simulate."+scheme.Name+".out")
}

// checkLogs looks at what lies where the logs are to go.
func (c *Command) checkLogs() error {
	if c.TorPSDir == "" {
		return nil
	}
	for _, scheme := range c.Config.Schemes {
		path := c.logPath(scheme)
		if err := cli.CheckOutput(c.cmd, "torps-dir", path); err != nil {
			return err
		}
		entries, _ := os.ReadDir(filepath.Dir(path)) // it need not exist yet
		for _, e := range entries {
			if strings.HasPrefix(e.Name(), "simulate.") && e.Name() != filepath.Base(path) {
				cli.Warnf(c.cmd, "%s already holds %s, which TorPS's scripts will average with %s", filepath.Dir(path), e.Name(), scheme.Name)
				break
			}
		}
	}
	return nil
}

// withLogs opens the logs that are still missing, and calls body with one for
// each scheme, or none. Their files appear only if it succeeds.
func (c *Command) withLogs(logs []*Log, body func([]*Log) error) error {
	var inner error
	add := func(w io.Writer) error {
		inner = c.withLogs(append(logs, NewLog(w, Format(c.TorPSFormat))), body)
		return inner
	}
	switch {
	case c.TorPSFormat == "" || len(logs) == len(c.Config.Schemes):
		return body(logs)
	case c.streamsToStdout():
		return add(c.cmd.OutOrStdout())
	}
	path := c.logPath(c.Config.Schemes[len(logs)])
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	err := atomicfile.Stream(path, add)
	if inner != nil {
		return inner // which is no fault of this file
	}
	return err
}
