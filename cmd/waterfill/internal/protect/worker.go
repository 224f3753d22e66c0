package protect

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// A worker reads a request from its standard input, and writes an answer to its standard
// output. Both are JSON. It gives up when its input is closed.
//
// The user that it runs as can tamper with it. So its answer is only text to show, and
// a wish for a restart.

// workerEnv names the variable that makes this program a worker.
const workerEnv = "WATERFILL_PROTECT_WORKER"

const (
	maxAnswerSize = 1 << 20
	// workerGrace is how long a worker has to clean up, once its time is over.
	workerGrace = 5 * time.Second
)

type answer struct {
	Report *report
	// Error is set if there is no report, and Usage if the flags are to blame.
	Error string
	Usage bool
}

// ask starts a worker, and waits for its answer.
func ask(ctx context.Context, r request) (*report, error) {
	program := "/proc/self/exe" // which another user can run, wherever the file lies
	if runtime.GOOS != "linux" {
		var err error
		if program, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeoutCause(ctx, r.Limit.Total+workerGrace, fmt.Errorf("no result after %v", r.Limit.Total))
	defer cancel()
	worker := exec.CommandContext(ctx, program)
	worker.Args[0] = "waterfill"
	worker.Dir = r.Tor.Dir
	worker.Env = os.Environ()
	if err := runAsOwner(worker, r.Tor); err != nil {
		return nil, err
	}
	worker.Env = append(worker.Env, workerEnv+"=1")
	if r.Tor.Prefs != "" { // Tor Browser's tor has its libraries beside it
		worker.Env = append(worker.Env, "LD_LIBRARY_PATH="+filepath.Dir(r.Tor.Binary))
	}
	var output, crash boundedBuffer
	worker.Stdout, worker.Stderr = &output, &crash
	input, err := worker.StdinPipe()
	if err != nil {
		return nil, err
	}
	worker.Cancel = input.Close
	worker.WaitDelay = workerGrace
	if err := worker.Start(); err != nil {
		return nil, fmt.Errorf("starting a process to read tor's files: %w", err)
	}
	sendErr := json.NewEncoder(input).Encode(r)
	waitErr := worker.Wait()

	var a answer
	err = json.Unmarshal(output.data.Bytes(), &a)
	switch {
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, fmt.Errorf("the process that reads tor's files failed: %w: %s", cmp.Or(waitErr, sendErr, err), render.Escaped(crash.data.String()))
	case a.Usage:
		return nil, cli.Usagef("%s", render.Escaped(a.Error))
	case a.Report == nil:
		return nil, errors.New(render.Escaped(a.Error))
	}
	return a.Report, nil
}

// A boundedBuffer drops what does not fit.
type boundedBuffer struct{ data bytes.Buffer }

func (b *boundedBuffer) Write(p []byte) (int, error) {
	b.data.Write(p[:min(len(p), maxAnswerSize-b.data.Len())])
	return len(p), nil
}

// ServeIfWorker does not return if this process was started as a worker. A program
// that has a [Command] calls it first.
func ServeIfWorker() {
	if os.Getenv(workerEnv) == "" {
		return
	}
	if err := serve(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serve(input io.Reader, output io.Writer) error {
	var r request
	if err := json.NewDecoder(input).Decode(&r); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, r.Limit.Total, fmt.Errorf("gave up after %v", r.Limit.Total))
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, input) // a failure is an end too
		cancel()
	}()
	var a answer
	var err error
	if a.Report, err = r.perform(ctx); err != nil {
		a = answer{Error: err.Error()}
		_, a.Usage = errors.AsType[cli.UsageError](err)
	}
	return json.NewEncoder(output).Encode(a)
}
