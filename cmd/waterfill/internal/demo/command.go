package demo

import (
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
)

// Intro says what is about to happen.
const Intro = `This demo starts a private Tor network on this machine: real, unmodified tors,
with one oversized guard. It then downloads pages through it, each as a new
client, under Tor's classic weights and under Waterfilling. It needs no
internet, and takes about a minute.`

// A Command is "waterfill demo". Its field is the flag.
type Command struct{ Downloads int }

// Run narrates a demonstration, and prints its result.
func (c *Command) Run(cmd *cobra.Command, _ []string) error {
	if c.Downloads < 1 {
		return cli.Usagef("--downloads must be at least 1")
	}
	if _, err := torproc.Find(); err != nil {
		return err
	}
	fmt.Fprint(cmd.ErrOrStderr(), Intro+"\n\n")
	n := &narrator{cmd: cmd, start: time.Now(), downloads: c.Downloads, endStep: func() {}}
	result, err := Run(cmd.Context(), c.Downloads, n)
	n.endStep()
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

// A narrator prints a line for each step, and on a terminal a bar under it.
type narrator struct {
	cmd       *cobra.Command
	start     time.Time
	downloads int

	done    int
	bar     *cli.Progress
	endStep func() // erases the bar
}

func (n *narrator) say(text string) {
	n.endStep()
	seconds := int(time.Since(n.start).Seconds())
	fmt.Fprintf(n.cmd.ErrOrStderr(), "%d:%02d  %s\n", seconds/60, seconds%60, text)
}

func (n *narrator) Stage(text string) {
	n.say(text)
	// Nothing happens while the authorities vote, but the demo must not look stuck.
	bar, stop := cli.NewProgress(n.cmd, "     ", 0), make(chan struct{})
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

func (n *narrator) Trial(w selector.Weights) {
	known := map[string]string{"abwrs": "classic weights", "wf": "Waterfilling"}
	n.say(fmt.Sprintf("downloading %d pages under %s (%s)", n.downloads, known[w.Name], w.Name))
	if w.Local {
		cli.PrintWarning(n.cmd, w.Name+": "+selector.LocalWarning)
	}
	n.done = 0
}

func (n *narrator) Downloaded(p selector.Path) {
	const shown = 3
	if n.done++; n.done <= shown {
		fmt.Fprintf(n.cmd.ErrOrStderr(), "        page %d came by %s > %s > %s\n", n.done, p.Guard.Nickname, p.Middle.Nickname, p.Exit.Nickname)
		return
	}
	if n.done == shown+1 {
		n.bar = cli.NewProgress(n.cmd, "     ", int64(n.downloads))
		n.endStep = n.bar.Close
	}
	n.bar.Set(int64(n.done))
}
