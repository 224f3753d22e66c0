package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/simulate"
	"github.com/waterfill/waterfill/sim"
)

// logPath gives each of several schemes a folder, since TorPS's scripts take all
// the files of a folder for one experiment.
func (s *simulation) logPath(scheme sim.Scheme) string {
	dir := s.torpsDir
	if len(s.cfg.Schemes) > 1 {
		dir = filepath.Join(dir, scheme.Name)
	}
	return filepath.Join(dir, "simulate."+scheme.Name+".out")
}

// checkLogs looks at what lies where the logs are to go.
func (s *simulation) checkLogs() error {
	if s.torpsDir == "" {
		return nil
	}
	for _, scheme := range s.cfg.Schemes {
		path := s.logPath(scheme)
		if err := checkOutput(s.cmd, "torps-dir", path); err != nil {
			return err
		}
		entries, _ := os.ReadDir(filepath.Dir(path)) // it need not exist yet
		for _, e := range entries {
			if strings.HasPrefix(e.Name(), "simulate.") && e.Name() != filepath.Base(path) {
				warnf(s.cmd, "%s already holds %s, which TorPS's scripts will average with %s", filepath.Dir(path), e.Name(), scheme.Name)
				break
			}
		}
	}
	return nil
}

// withLogs opens the logs that are still missing, and calls body with one for
// each scheme, or none. Their files appear only if it succeeds.
func (s *simulation) withLogs(logs []*simulate.Log, body func([]*simulate.Log) error) error {
	var inner error
	add := func(w io.Writer) error {
		inner = s.withLogs(append(logs, simulate.NewLog(w, simulate.Format(s.torpsFormat))), body)
		return inner
	}
	switch {
	case s.torpsFormat == "" || len(logs) == len(s.cfg.Schemes):
		return body(logs)
	case s.streamsToStdout():
		return add(s.cmd.OutOrStdout())
	}
	path := s.logPath(s.cfg.Schemes[len(logs)])
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	err := writeFile(path, add)
	if inner != nil {
		return inner // which is no fault of this file
	}
	return err
}
