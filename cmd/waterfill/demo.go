package main

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/demo"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
)

func init() { commands = append(commands, newDemo) }

const demoIntro = `This demo starts a private Tor network on this machine: real, unmodified tors,
with one oversized guard. It then downloads pages through it, each as a new
client, under Tor's classic weights and under Waterfilling. It needs no
internet, and takes about a minute.`

func newDemo() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Compare both selectors with real downloads on a private network",
		Long:  demoIntro,
		Args:  cobra.NoArgs,
	}
	downloads := cmd.Flags().IntP("downloads", "n", 200, "pages to download under each selector")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *downloads < 1 {
			return usageError{errors.New("--downloads must be at least 1")}
		}
		if _, err := torproc.Find(); err != nil {
			return err
		}
		fmt.Fprint(cmd.ErrOrStderr(), demoIntro+"\n\n")
		narrator := &demoNarrator{cmd: cmd, start: time.Now(), downloads: *downloads, endStep: func() {}}
		result, err := demo.Run(cmd.Context(), *downloads, narrator)
		narrator.endStep()
		if err != nil {
			return err
		}
		fmt.Fprintln(cmd.ErrOrStderr())
		if err := result.WriteText(cmd.OutOrStdout()); err != nil {
			return err
		}
		fmt.Fprintln(cmd.ErrOrStderr(), "\nTo compare them on the real network, give a consensus to 'waterfill analyze'.")
		return nil
	}
	return cmd
}

// A demoNarrator prints a line for each step, and on a terminal a bar under it.
type demoNarrator struct {
	cmd       *cobra.Command
	start     time.Time
	downloads int

	done    int
	bar     *progress
	endStep func() // erases the bar
}

func (n *demoNarrator) say(text string) {
	n.endStep()
	seconds := int(time.Since(n.start).Seconds())
	fmt.Fprintf(n.cmd.ErrOrStderr(), "%d:%02d  %s\n", seconds/60, seconds%60, text)
}

func (n *demoNarrator) Stage(text string) {
	n.say(text)
	// Nothing happens while the authorities vote, but the demo must not look stuck.
	bar, stop := newProgress(n.cmd, "     ", 0), make(chan struct{})
	go func() {
		for tick := time.Tick(200 * time.Millisecond); ; {
			select {
			case <-tick:
				bar.Add(1)
			case <-stop:
				return
			}
		}
	}()
	n.endStep = sync.OnceFunc(func() {
		close(stop)
		bar.Close()
	})
}

func (n *demoNarrator) Trial(w selector.Weights) {
	known := map[string]string{"abwrs": "classic weights", "wf": "Waterfilling"}
	n.say(fmt.Sprintf("downloading %d pages under %s (%s)", n.downloads, known[w.Name], w.Name))
	if w.Local {
		printWarning(n.cmd, w.Name+": "+selector.LocalWarning)
	}
	n.done = 0
}

func (n *demoNarrator) Downloaded(p selector.Path) {
	const shown = 3
	if n.done++; n.done <= shown {
		fmt.Fprintf(n.cmd.ErrOrStderr(), "        page %d came by %s > %s > %s\n", n.done, p.Guard.Nickname, p.Middle.Nickname, p.Exit.Nickname)
		return
	}
	if n.done == shown+1 {
		n.bar = newProgress(n.cmd, "     ", int64(n.downloads))
		n.endStep = n.bar.Close
	}
	n.bar.Set(int64(n.done))
}
