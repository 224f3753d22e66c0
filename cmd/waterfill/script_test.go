package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/self"
)

var updateScripts = flag.Bool("update-scripts", false, "rewrite the expected output in testdata/script")

// TestScripts runs the transcripts in testdata/script against a real process.
// Beside testscript's own commands they have:
//
//	status N waterfill ARG...   like exec, but the exit status must be N
//	network DIR [OPTION...]     write a data directory; see scriptNetwork
//	pack FILE MEMBER...         write a gzipped tar archive
//	chop FILE N                 keep only the first N bytes
//	replace FILE OLD NEW        change the first occurrence
func TestScripts(t *testing.T) {
	bin := self.Install(t, "waterfill")
	testscript.Run(t, testscript.Params{
		Dir:           filepath.Join("testdata", "script"),
		UpdateScripts: *updateScripts,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", bin+string(filepath.ListSeparator)+env.Getenv("PATH"))
			env.Setenv("WATERFILL_TEST_AS_COMMAND", "1")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status":  scriptCommand(2, scriptStatus),
			"network": scriptCommand(1, scriptNetwork),
			"pack":    scriptCommand(2, scriptPack),
			"chop": scriptCommand(2, func(ts *testscript.TestScript, args []string) {
				n, err := strconv.ParseInt(args[1], 10, 64)
				ts.Check(err)
				ts.Check(os.Truncate(ts.MkAbs(args[0]), n))
			}),
			"replace": scriptCommand(3, func(ts *testscript.TestScript, args []string) {
				before, after, found := strings.Cut(ts.ReadFile(args[0]), args[1])
				if !found {
					ts.Fatalf("no %q in %s", args[1], args[0])
				}
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(before+args[2]+after), 0o600))
			}),
		},
	})
}

func scriptCommand(minArgs int, run func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated || len(args) < minArgs {
			ts.Fatalf("want no ! and at least %d arguments", minArgs)
		}
		run(ts, args)
	}
}

func scriptStatus(ts *testscript.TestScript, args []string) {
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// scriptNetwork also sets $AUTHORITIES to the identities of the signers.
func scriptNetwork(ts *testscript.TestScript, args []string) {
	flags := flag.NewFlagSet("network", flag.ContinueOnError)
	relays := flags.Int("relays", 40, "how many relays")
	seed := flags.Uint64("seed", 1, "which network")
	hour := flags.Int("hour", 0, "hours after docgen.Epoch")
	signers := flags.Int("signers", 0, "how many authorities sign")
	ns := flags.Bool("ns", false, "the ns flavour")
	ts.Check(flags.Parse(args[1:]))

	n := docgen.Random(*seed, *relays)
	n.NS, n.ValidAfter, n.Authorities = *ns, docgen.Epoch.Add(time.Duration(*hour)*time.Hour), docgen.Authorities(*signers)
	ts.Check(n.WriteFiles(ts.MkAbs(args[0])))
	var identities []string
	for _, a := range n.Authorities {
		identities = append(identities, a.Fingerprint())
	}
	ts.Setenv("AUTHORITIES", strings.Join(identities, ","))
}

func scriptPack(ts *testscript.TestScript, args []string) {
	var packed bytes.Buffer
	zipped := gzip.NewWriter(&packed)
	archive := tar.NewWriter(zipped)
	for _, name := range args[1:] {
		text := ts.ReadFile(name)
		ts.Check(archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(text))}))
		_, err := archive.Write([]byte(text))
		ts.Check(err)
	}
	ts.Check(errors.Join(archive.Close(), zipped.Close(), os.WriteFile(ts.MkAbs(args[0]), packed.Bytes(), 0o600)))
}
