// Socks-client is a SOCKS proxy that lets each connection name its path
// selector. bine starts tor, waterfill steers it, goptlib reads the
// connection's arguments, and x/net/proxy carries the connection on to tor.
//
// The arguments are the SOCKS user name and password, joined:
//
//	socks-client -state-dir DIR
//	curl --socks5-hostname 127.0.0.1:1080 --proxy-user selector=:wf-trim https://example.com/
//
// With -steer guards, waterfill only chooses tor's guards, and every connection
// takes one of tor's own circuits: see guards.go.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	pt "git.torproject.org/pluggable-transports/goptlib.git"
	"github.com/cretz/bine/tor"
	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:1080", "SOCKS `address`")
	dir := flag.String("state-dir", "", "`directory` for the guards and tor's data (required)")
	torrc := flag.String("torrc", "", "tor's configuration `file`; without one it joins the public network")
	steer := flag.String("steer", "paths", "`what` waterfill chooses: paths, or only the guards")
	flag.Parse()
	run, warning := runPaths, selector.LocalWarning
	if *steer == "guards" {
		run, warning = runGuards, selector.LocalGuardsWarning
	}
	if *dir == "" || flag.NArg() > 0 || *steer != "paths" && *steer != "guards" {
		flag.Usage()
		os.Exit(2)
	}
	log.SetFlags(0)
	log.Print("warning, for every selector but abwrs: ", warning)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, &tor.StartConf{TorrcFile: *torrc}, *dir, *listen, log.New(os.Stdout, "", 0))
	stop()
	if !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

// runPaths serves until ctx ends or something fails.
func runPaths(ctx context.Context, conf *tor.StartConf, dir, listen string, out *log.Logger) error {
	conf.DataDir = filepath.Join(dir, "tor")
	conf.ExtraArgs = []string{
		"--__OwningControllerProcess", fmt.Sprint(os.Getpid()), // tor ends if we are killed,
		"--__LeaveStreamsUnattached", "1", // and never puts a stream on a path of its own
	}
	// bine kills tor when this context ends, and the Manager should close first.
	t, err := tor.Start(context.WithoutCancel(ctx), conf)
	if err != nil {
		return err
	}
	defer stopTor(t)
	m, err := circuit.Attach(ctx, fmt.Sprint("127.0.0.1:", t.ControlPort), abwrs.New(), circuit.StateDir(dir))
	if err != nil {
		return err
	}
	defer m.Close()

	printPath := func(name string) circuit.Option {
		return circuit.OnPath(func(s circuit.Stream) { out.Println(name, s.Path) })
	}
	classic, err := m.NewDialer(abwrs.New(), printPath("abwrs"))
	if err != nil {
		return err
	}
	// The SOCKS user name picks the dialer.
	users := map[string]string{"default": classic.SocksUser(), "abwrs": classic.SocksUser()}
	// These change mainly which guards are drawn, so each gets its own. The first is the
	// one to use. The second is the paper's, which favours large operators.
	for name, scheme := range map[string]selector.Scheme{"wf-trim": wf.Trim(wf.DefaultMaxGain), "wf": wf.Scheme()} {
		d, err := m.NewDialer(selector.New(scheme), printPath(name), circuit.StateDir(filepath.Join(dir, name)))
		if err != nil {
			return err
		}
		users[name] = d.SocksUser()
	}

	if err := t.EnableNetwork(ctx, false); err != nil {
		return err
	}
	if err := m.Ready(ctx); err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	go func() {
		<-m.Done()
		stop(m.Err())
	}()
	return serve(ctx, listen, m.SocksAddr(), users, out)
}

// serve forwards connections until ctx ends. users holds the SOCKS user name that
// tor is given for each selector on offer.
func serve(ctx context.Context, listen, torAddr string, users map[string]string, out *log.Logger) error {
	ln, err := pt.ListenSocks("tcp", listen)
	if err != nil {
		return err
	}
	defer ln.Close()
	defer context.AfterFunc(ctx, func() { ln.Close() })()
	out.Println("listening on", ln.Addr())
	for {
		conn, err := ln.AcceptSocks()
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		go func() {
			defer conn.Close()
			if err := forward(conn, torAddr, users); err != nil {
				log.Print(err)
				_ = conn.Reject()
			}
		}()
	}
}

// stopTor is t.Close, but waits for tor to exit. bine gives up after 300 ms, and
// then has a data race on t.Process.
func stopTor(t *tor.Tor) {
	process := t.Process
	t.Process = nil
	if t.Close() != nil {
		t.ProcessCancelFunc()
	}
	_ = process.Wait()
}

// forward carries one connection to tor's own SOCKS port.
func forward(conn *pt.SocksConn, torAddr string, users map[string]string) error {
	name, given := conn.Req.Args.Get("selector")
	if !given {
		name = "default"
	}
	if users[name] == "" {
		return fmt.Errorf("the selector %q is not on offer", name)
	}
	// The password keeps connections with different arguments on different circuits.
	auth := &proxy.Auth{User: users[name], Password: ";" + conn.Req.Username + conn.Req.Password}
	socks, err := proxy.SOCKS5("tcp", torAddr, auth, proxy.Direct)
	if err != nil {
		return err
	}
	remote, err := socks.Dial("tcp", conn.Req.Target)
	if err != nil {
		return cmp.Or(errors.Unwrap(err), err) // the outer error names the destination
	}
	defer remote.Close()
	if conn.Grant(nil) == nil {
		// Tor has no half-close, so the end of either direction ends both.
		go func() {
			_, _ = io.Copy(remote, conn)
			remote.Close()
		}()
		_, _ = io.Copy(conn, remote)
	}
	return nil
}
