package analyze

import (
	"cmp"
	"errors"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/ahead"
)

// A series measures several consensuses at once, and takes the results in order.
type series struct {
	*Command
	analysis *Analysis
	pending  ahead.Queue[*Measurement]

	held     *Result // not yet printed, so that the last has the last warnings
	printed  int
	pathless error // the first of its kind
	leftOut  int
}

// read adds the inputs to the analysis, and prints JSON and CSV as they come.
func (s *series) read(inputs []string) error {
	defer s.pending.Discard()
	var failure error
	_, err := s.Input.Each(inputs, func(dir *consensusparse.Directory, unknown cli.Gaps) error {
		s.pending.Start(func() (*Measurement, error) { return s.measure(dir, unknown) })
		if s.pending.Len() >= ahead.Depth() {
			failure = s.takeNext()
		}
		return failure
	})
	for failure == nil && s.pending.Len() > 0 {
		failure = s.takeNext()
	}
	if s.analysis.Len() == 0 {
		return s.Input.Explain(cmp.Or(failure, err, s.pathless))
	}
	if s.leftOut > 0 {
		cli.Warnf(s.cmd, "consensuses left out for want of a path: %d; the first: %v", s.leftOut, s.pathless)
	}
	return cmp.Or(failure, err, s.print())
}

func (s *series) measure(dir *consensusparse.Directory, unknown cli.Gaps) (*Measurement, error) {
	n, err := s.Input.Network(dir)
	if err != nil {
		return nil, err
	}
	m, err := s.analysis.Measure(n)
	if err != nil || !s.JSON {
		return m, err
	}
	m.Warnings = unknown.Messages()
	told := map[string]bool{}
	for _, w := range m.Weights() {
		for _, text := range w.Warnings {
			if !told[text] {
				told[text], m.Warnings = true, append(m.Warnings, w.Name+": "+text)
			}
		}
	}
	return m, nil
}

func (s *series) takeNext() error {
	m, err := s.pending.Next()
	if errors.Is(err, anonymity.ErrNoPath) {
		s.pathless = cmp.Or(s.pathless, err)
		s.leftOut++
		return nil
	} else if err != nil {
		return err
	}
	if err := s.print(); err != nil {
		return err
	}
	s.held = new(m.Result)
	m.Warnings = nil // or a long series would keep them all
	s.analysis.Add(m)
	for _, w := range m.Weights() {
		s.Schemes.Warn(w)
	}
	return nil
}

// print writes the result that is held, if any.
func (s *series) print() error {
	r := s.held
	if s.held = nil; r == nil {
		return nil
	}
	s.printed++
	switch {
	case s.JSON:
		r.Warnings = append(cli.GeneralWarnings(s.cmd), r.Warnings...)
		return cli.WriteJSON(s.cmd.OutOrStdout(), r)
	case s.CSV:
		return r.WriteCSV(s.cmd.OutOrStdout(), s.printed == 1)
	}
	return nil
}
