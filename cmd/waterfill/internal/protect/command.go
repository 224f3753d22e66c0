// Package protect is the body of "waterfill protect": see [Command].
//
// The command itself may be root. It finds a tor (find.go), talks to the user (words.go)
// and talks to systemd (systemd.go). It never opens that tor's data directory. For that it
// starts a worker (worker.go), which is this program again, running as the directory's
// owner (owner_unix.go). The worker does one task (task.go) with package preselect.
package protect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/preselect"
)

// checkAhead is how long protection must still last to pass --check.
const checkAhead = 7 * 24 * time.Hour

// A limit bounds a task: in all, and in how long a download may take to reach a relay.
type limit struct{ Total, Reach time.Duration }

var (
	byHand = limit{Total: 10 * time.Minute, Reach: 2 * time.Minute}
	// Tor's start waits for an unattended run. Its unit ends ours after 80 seconds.
	unattended = limit{Total: 70 * time.Second, Reach: 30 * time.Second}
)

// A Command protects a tor, checks it, or undoes that. Its fields are the flags.
type Command struct {
	Machine            Machine
	Schemes            *cli.Schemes
	Files              *cli.TorFiles
	Instance           string
	KeepCurrent        bool
	Yes, DryRun, JSON  bool
	Check, Renew, Undo bool
}

// A job is one run of the command, on one tor.
type job struct {
	*Command
	cmd *cobra.Command
	tor Tor
	// service is nil unless systemd runs this tor.
	service *service
	// request is what each task begins from.
	request request
}

// Run does what the flags ask for.
func (c *Command) Run(cmd *cobra.Command, _ []string) error {
	j, err := c.newJob(cmd)
	if err != nil {
		return err
	}
	switch ctx := cmd.Context(); {
	case c.Check:
		return j.check(ctx)
	case c.Renew:
		return j.renew(ctx)
	case c.Undo:
		return j.undo(ctx)
	default:
		return j.protect(ctx)
	}
}

func (c *Command) newJob(cmd *cobra.Command) (j *job, err error) {
	j = &job{Command: c, cmd: cmd, request: request{Limit: byHand}}
	if j.request.Scheme, err = c.Schemes.Args(); err != nil {
		return nil, err
	}
	if cmd.Flags().Changed("keep-current") {
		j.request.KeepCurrent = &c.KeepCurrent
	}
	switch {
	case c.JSON && !c.Check:
		return nil, cli.Usagef("--json has no effect without --check")
	case c.Undo && (j.request.Scheme != nil || j.request.KeepCurrent != nil):
		return nil, cli.Usagef("--undo takes no scheme, and always keeps the guards")
	}
	if j.tor, err = j.chooseTor(); err != nil {
		return nil, err
	}
	if j.service, err = c.Machine.serviceOf(cmd.Context(), j.tor); err != nil {
		return nil, err
	}
	if j.service != nil {
		// A download of ours would go around the limits of a confined unit. Only the run
		// that precedes each start of tor is within them.
		precedesTor := c.Renew && j.service.state == activating
		j.request.NoFetch = j.service.confined && !precedesTor
		// An undo needs only the data directory, and must not be prevented.
		if err := j.tor.follow(j.service.commandLine); err != nil && !c.Undo {
			return nil, fmt.Errorf("%s: %w", j.service.unit(), err)
		}
	}
	return j, nil
}

// do has a worker do a task.
func (j *job) do(ctx context.Context, t task) (*report, error) {
	r := j.request
	r.Task, r.Tor = t, j.tor
	return ask(ctx, r)
}

// userMustStop reports whether there is work to do on a running tor that we cannot stop.
func (j *job) userMustStop(r *report) bool { return r.Due && r.Running && !j.service.isActive() }

// protect draws the guards, and arranges for their renewal.
func (j *job) protect(ctx context.Context) error {
	r, err := j.do(ctx, look)
	switch {
	case err != nil:
		return err
	case r.Failure != "" && !r.lasts(preselect.RenewAhead):
		return j.explain(r)
	case j.userMustStop(r) && !j.DryRun:
		return j.errRunning()
	}
	var units []unitFile
	if j.service != nil {
		if units, err = j.service.missingUnits(); err != nil {
			return err
		}
	}
	if steps := j.protectSteps(r, units); len(steps) > 0 {
		if proceed, err := j.propose(r, steps, whomItProtectsAgainst(r.Verdict.Scheme)); !proceed {
			return err
		}
		if r, err = j.drawAndInstall(ctx, r, units); err != nil {
			return err
		}
	} else {
		j.say("%s needs no change.", j.tor.Name)
	}
	j.say("%s", render.VerdictLine(j.verdict(r)))
	j.sayHowItLasts(r)
	if !j.verdict(r).Protected && !r.waitsForExpiry() {
		return cli.ErrReported
	}
	return nil
}

// drawAndInstall changes what the report and the units call for, and returns a new report.
func (j *job) drawAndInstall(ctx context.Context, before *report, units []unitFile) (*report, error) {
	work := func() error {
		if before.Fetches && !j.request.NoFetch {
			j.say("Downloading Tor's directory…")
		}
		r, err := j.do(ctx, renew)
		if err != nil {
			return err
		}
		j.warn(r)
		if r.Lacks && j.request.NoFetch {
			j.say("%s has a network of its own, so the directory is downloaded and the guards are drawn as it starts.", j.service.unit())
		} else if r.Failure != "" {
			cli.Warnf(j.cmd, "no guard was drawn: %s", r.Failure)
		}
		if j.service == nil {
			return nil
		}
		return j.service.install(ctx, units)
	}
	var err error
	if before.Due {
		err = j.service.whileStopped(ctx, work)
	} else {
		err = work()
	}
	if err != nil {
		return nil, err
	}
	return j.do(ctx, look)
}

// renew is what systemd and cron run.
func (j *job) renew(ctx context.Context) error {
	j.request.Limit = unattended
	r, err := j.do(ctx, renew)
	if err != nil {
		return err
	}
	j.warn(r)
	if r.Due && r.Running {
		// While the unit is only starting, this is the run that precedes tor.
		if j.service == nil || j.service.state != active {
			j.say("%s", render.VerdictLine(j.verdict(r)))
			return j.errRunning()
		}
		j.say("Restarting %s, to renew its guards.", j.service.unit())
		if err := j.service.restart(ctx); err != nil {
			return err
		}
		if r, err = j.do(ctx, look); err != nil {
			return err
		}
		r.Changed = true
	}
	good := r.lasts(preselect.RenewAhead) || r.Failure == "" && r.waitsForExpiry()
	if r.Changed || !good {
		j.say("%s", render.VerdictLine(j.verdict(r)))
	}
	switch {
	case r.Failure != "" && (!good || !r.Lacks):
		return j.explain(r)
	case !good && !r.lasts(checkAhead):
		return cli.ErrReported
	}
	return nil
}

// check gives the verdict in one line.
func (j *job) check(ctx context.Context) error {
	r, err := j.do(ctx, look)
	if err != nil {
		return err
	}
	v := j.verdict(r)
	good := v.Protected && r.lasts(checkAhead)
	line := render.VerdictLine(v)
	if v.Protected && !good {
		line += " That is less than a week."
	}
	if !good && !r.Bridges {
		v.Command = j.typed()
		if r.KeepCurrent && !v.Protected {
			v.Command = j.typed("--keep-current=false")
		}
		line += " Run: " + v.Command
	}
	if j.JSON {
		err = cli.WriteJSON(j.cmd.OutOrStdout(), v)
	} else {
		j.say("%s", line)
	}
	if err == nil && !good {
		return cli.ErrReported
	}
	return err
}

// verdict returns the report's, unless systemd shows that it is about the wrong directory.
func (j *job) verdict(r *report) circuit.Verdict {
	v := circuit.Verdict(r.Verdict)
	v.Command = ""
	if j.service != nil && j.service.state == active && !r.Running {
		return circuit.Verdict{Scheme: v.Scheme, Reason: fmt.Sprintf("%s is running, but not on %s, which its configuration now names", j.service.unit(), r.DataDir)}
	}
	return v
}

// undo removes the units first, so that none of them marks the state again.
func (j *job) undo(ctx context.Context) error {
	r, err := j.do(ctx, findTraces)
	if err != nil {
		return err
	}
	var units []string
	if j.service != nil {
		units = j.service.installedUnits()
	}
	steps := j.undoSteps(r, units)
	switch {
	case len(steps) == 0:
		j.say("%s has nothing of waterfill's to remove.", j.tor.Name)
		return nil
	case j.userMustStop(r) && !j.DryRun:
		return j.errRunning()
	}
	if proceed, err := j.propose(r, steps, ""); !proceed {
		return err
	}
	if len(units) > 0 {
		err = j.service.uninstall(ctx, units)
	}
	if err == nil && r.Due {
		err = j.service.whileStopped(ctx, func() error {
			_, err := j.do(ctx, forget)
			return err
		})
	}
	if err != nil {
		return err
	}
	j.say("Done. Tor keeps its guards. When they expire, it draws new ones by classic weights.")
	if j.service == nil {
		j.say("Remove \"waterfill protect --renew\" from cron or your launcher, or it will protect this tor again.")
	}
	return nil
}

// chooseTor returns the tor that the flags name, or the only one, or the user's choice.
func (j *job) chooseTor() (Tor, error) {
	switch {
	case j.Instance != "":
		return j.Machine.debianTor(j.Instance)
	case j.Files.Torrc != "":
		return j.Machine.describedTor(*j.Files)
	case *j.Files != cli.TorFiles{}:
		return Tor{}, cli.Usagef("--defaults-torrc and --tor describe a tor together with --torrc")
	}
	tors := slices.Concat(j.Machine.debianTors(), j.Machine.browsers())
	switch len(tors) {
	case 0:
		return Tor{}, errors.New("found neither Debian's tor nor Tor Browser; name your tor's configuration with --torrc")
	case 1:
		tors[0].Flags = nil // so that advice is as short as what was typed
		return tors[0], nil
	}
	return j.askWhich(tors)
}
