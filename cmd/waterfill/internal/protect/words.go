package protect

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/preselect"
)

// say prints a line, which may hold text of tor's or of a worker's.
func (j *job) say(format string, args ...any) {
	fmt.Fprintln(j.cmd.OutOrStdout(), render.Printable(fmt.Sprintf(format, args...)))
}

func (j *job) sayParagraph(text string) { fmt.Fprint(j.cmd.OutOrStdout(), render.Wrap(text)) }

func (j *job) warn(r *report) {
	for _, text := range r.Warnings {
		cli.Warnf(j.cmd, "%s", text)
	}
}

// typed returns this command as the user would type it for this tor.
func (j *job) typed(more ...string) string {
	words := slices.Concat([]string{"waterfill", "protect"}, j.tor.Flags, more)
	if os.Getenv("SUDO_USER") != "" || j.tor.Instance != "" && os.Geteuid() != 0 {
		words = slices.Insert(words, 0, "sudo")
	}
	return preselect.ShellLine(words...)
}

// readLine waits for an answer, or for Ctrl-C.
func (j *job) readLine(prompt string) (string, error) {
	fmt.Fprint(j.cmd.ErrOrStderr(), prompt)
	lines := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(j.cmd.InOrStdin()).ReadString('\n') // the end of input is an empty answer
		lines <- strings.TrimSpace(line)
	}()
	select {
	case line := <-lines:
		return line, nil
	case <-j.cmd.Context().Done():
		return "", errDeclined
	}
}

var errDeclined = errors.New("nothing was changed")

func (j *job) askWhich(tors []Tor) (Tor, error) {
	var list strings.Builder
	for i, t := range tors {
		fmt.Fprintf(&list, "\n  %d. %s: %s", i+1, t.Name, render.Printable(preselect.ShellLine(t.Flags...)))
	}
	if !cli.IsTerminal(j.cmd.InOrStdin()) {
		return Tor{}, fmt.Errorf("this machine has several tors, and %w; choose one by its flag:%s", errDeclined, &list)
	}
	answer, err := j.readLine("This machine has several tors:" + list.String() + "\nWhich one? ")
	if err != nil {
		return Tor{}, err
	}
	n, err := strconv.Atoi(answer)
	if err != nil || n < 1 || n > len(tors) {
		return Tor{}, fmt.Errorf("%q is not a number from 1 to %d, so %w", answer, len(tors), errDeclined)
	}
	return tors[n-1], nil
}

// propose shows what will be done, and reports whether to do it.
func (j *job) propose(r *report, steps []string, note string) (bool, error) {
	j.say("%s", j.tor.Name)
	j.say("  configuration   %s", j.tor.Torrc)
	j.say("  data directory  %s", r.DataDir)
	j.say("")
	if j.DryRun {
		j.say("Without --dry-run, this would:")
	} else {
		j.say("This will:")
	}
	for _, step := range steps {
		lines := strings.TrimSuffix(render.Wrap(step), "\n")
		fmt.Fprintln(j.cmd.OutOrStdout(), "  -", strings.ReplaceAll(lines, "\n", "\n    "))
	}
	j.say("")
	if note != "" {
		j.sayParagraph(note)
		j.say("")
	}
	switch {
	case j.DryRun:
		j.say("Nothing was changed.")
		return false, nil
	case j.service != nil && j.Machine.Root == "" && os.Geteuid() != 0:
		return false, fmt.Errorf("only root can change %s; run this with sudo", j.service.unit())
	case j.Yes || !cli.IsTerminal(j.cmd.InOrStdin()):
		return true, nil
	}
	answer, err := j.readLine("Go ahead? [y/N] ")
	if err != nil || !slices.Contains([]string{"y", "yes"}, strings.ToLower(answer)) {
		return false, errDeclined
	}
	return true, nil
}

// stopStep returns what it takes to change the state of a running tor.
func (j *job) stopStep(r *report) []string {
	switch {
	case r.Due && j.service.isActive():
		return []string{"Stop tor, which ends its connections, and start it again afterwards."}
	case j.userMustStop(r):
		return []string{"Need you to stop this tor first."}
	}
	return nil
}

func (j *job) protectSteps(r *report, units []unitFile) []string {
	steps := j.stopStep(r)
	if r.Fetches {
		steps = append(steps, "Download Tor's directory, by the same way to the network that this tor takes.")
	}
	if r.Due {
		steps = append(steps, "Fill tor's sample of guards with ones that "+r.Verdict.Scheme+" draws.")
	}
	switch {
	case !r.Due || !r.HasGuards || r.Verdict.Protected:
	case r.KeepCurrent:
		steps = append(steps, "Keep the guards that tor is using. It is not protected until they expire, which can take months.")
	default:
		steps = append(steps, "Replace the guards that tor is using. That costs one more draw, and so one more chance of a hostile guard. "+
			"--keep-current waits for them to expire instead.")
	}
	if r.NewSettings {
		steps = append(steps, "Remember the scheme "+r.Verdict.Scheme+".")
	}
	if len(units) > 0 {
		steps = append(steps, "Have systemd top up the guards before each start of tor, and check them daily. That restarts tor a few times a year.")
	}
	return steps
}

func (j *job) undoSteps(r *report, units []string) (steps []string) {
	for _, path := range units {
		steps = append(steps, "Remove "+path+".")
	}
	if r.Due {
		steps = append(steps, j.stopStep(r)...)
		steps = append(steps, "Remove waterfill's settings, its marks in tor's state, and its copy of that state. The guards stay.")
	}
	return steps
}

func whomItProtectsAgainst(scheme string) string {
	switch name, _, _ := strings.Cut(scheme, " "); name {
	case preselect.Recommended:
		return name + " makes it less likely that one of the largest relay operators is your guard, most of all if they declare their families. " +
			"It does next to nothing against one large relay, a network provider or a state, and an attacker who shapes its relays to suit it gains a little."
	case "abwrs":
		return "Those are the classic weights, by which tor draws its guards anyway. --selector " + preselect.Recommended + " cuts the largest operators."
	default:
		return "Few clients use " + name + ", so your guards can mark you out, and an attacker can shape its relays to suit it. For one client, " +
			preselect.Recommended + " is the safer choice."
	}
}

// sayHowItLasts says who renews the guards: systemd, or a line that the user must add.
func (j *job) sayHowItLasts(r *report) {
	if j.service != nil {
		j.say("Systemd renews the guards from now on. To see how tor stands, run: %s", j.typed("--check"))
		if !r.Running {
			j.say("Tor is not running. To start it, run: systemctl start %s", j.service.unit())
		}
		return
	}
	program, err := os.Executable()
	if err != nil {
		program = "waterfill"
	}
	line := preselect.ShellLine(slices.Concat([]string{program, "protect", "--renew"}, j.tor.Flags)...)
	if dir, err := os.Getwd(); r.Relative && j.tor.Dir == "" && err == nil {
		line = preselect.ShellLine("cd", dir) + " && " + line
	}
	schedule, advice := "@daily", "or run its command just before each start of tor. If the guards are about to run out while tor runs, it fails and says so."
	if j.tor.Prefs != "" {
		// Guards are drawn only from a live consensus, which the browser leaves for an hour or two.
		schedule, advice = "@hourly", "or have your launcher run its command each time that the browser has closed."
	}
	whose := "your"
	if os.Geteuid() == 0 {
		whose = "root's"
		if err := checkOnlyRootControls(program); err != nil {
			cli.Warnf(j.cmd, "%v; copy this program to /usr/local/bin, and name that copy in the line below", err)
		}
	}
	j.sayParagraph("The guards must be renewed before they run out. Add this line to " + whose + " crontab, " + advice)
	j.say("  %s %s", schedule, strings.ReplaceAll(line, "%", `\%`)) // to cron, a bare % ends the line
}

func (j *job) errRunning() error {
	switch {
	case j.tor.Prefs != "":
		return errors.New("its guards can change only while Tor Browser is closed; close it, and run this again")
	case j.service != nil:
		return fmt.Errorf("a tor that is not %s is running on its data directory; stop that, and run this again", j.service.unit())
	}
	return errors.New("tor is running, and its guards can change only while it is stopped; stop it, run this again, and start it")
}

// explain adds to a report's failure what to do about it.
func (j *job) explain(r *report) error {
	const cost = "That one connection goes through a guard that tor draws itself, which sees your address; waterfill then replaces it"
	failure := render.Escaped(r.Failure)
	switch {
	case r.Lacks && j.tor.Prefs != "":
		failure += ".\nWaterfill downloads nothing for Tor Browser, since you may need bridges. Connect once without visiting a site,\nclose the browser, and run this again within the hour"
	case r.Lacks && r.Offline:
		failure += ".\nWaterfill downloads nothing against DisableNetwork 1. Let tor connect once, stop it, and run this again"
	default:
		return errors.New(failure)
	}
	if !r.Verdict.Protected {
		failure += ".\n" + cost
	}
	return errors.New(failure)
}
