package control

import (
	"bufio"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// scripted returns a connection to a port that answers each command with
// answer(command), and hangs up after an answer that does not end in CRLF.
func scripted(t *testing.T, onEvent func(Event), answer func(string) string) *Conn {
	t.Helper()
	ours, theirs := net.Pipe()
	go func() {
		defer theirs.Close()
		for in := bufio.NewScanner(theirs); in.Scan(); {
			out := answer(in.Text())
			if out == "" {
				continue
			}
			if _, err := io.WriteString(theirs, out); err != nil || !strings.HasSuffix(out, "\r\n") {
				return
			}
		}
	}()
	c := NewConn(ours, onEvent)
	t.Cleanup(func() { c.Close() })
	return c
}

func TestReadOneByteAtATime(t *testing.T) {
	long := strings.Repeat("x", 200<<10)
	r := NewReader(iotest.OneByteReader(strings.NewReader(
		"250-a=" + long + "\r\n250+b=\r\none\r\n..two\r\n\r\n.\r\n250+c=\r\n.\r\n250 OK\r\n650 X a\n250 OK\r\n" +
			"650 STREAM 1 FAILED 0 a:1\r\n250 OK\r\n:80 ISO_FIELDS=\r\n")))
	for _, want := range []Reply{
		{250, []Line{{"a=" + long, nil}, {"b=", []byte("one\n.two\n\n")}, {"c=", []byte{}}, {"OK", nil}}},
		{650, []Line{{"X a\n250 OK", nil}}},
		{650, []Line{{"STREAM 1 FAILED 0 a:1\r\n250 OK\r\n:80 ISO_FIELDS=", nil}}},
	} {
		if got, err := r.Read(); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %.40v, %v; want %.40v", got, err, want)
		}
	}
	if _, err := r.Read(); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %v", err)
	}
}

func TestReadRefuses(t *testing.T) {
	for input, want := range map[string]error{
		"250-a\r\n":                           io.ErrUnexpectedEOF,
		"250+a\r\nb\r\n":                      io.ErrUnexpectedEOF,
		"250 O":                               io.ErrUnexpectedEOF,
		"HTTP/1.0 501\r\n":                    ErrProtocol,
		"250\r\n":                             ErrProtocol,
		"250-a\r\n650 b\r\n":                  ErrProtocol,
		"250 " + strings.Repeat("x", maxLine): ErrProtocol,
	} {
		if _, err := NewReader(strings.NewReader(input)).Read(); !errors.Is(err, want) {
			t.Errorf("%.20q: got %v, want %v", input, err, want)
		}
	}
}

func TestConcurrentCommandsAmongUnknownEvents(t *testing.T) {
	const n = 200
	events := 0
	c := scripted(t, func(Event) { events++ }, func(command string) string {
		key := strings.TrimPrefix(command, "GETINFO ")
		return "650+NOVEL x\r\n250 OK\r\n.\r\n650 OK\r\n250-" + key + "=" + key + "\r\n250 OK\r\n"
	})
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			key := fmt.Sprint("key", i)
			if got, err := c.GetInfo(t.Context(), key); got != key || err != nil {
				t.Errorf("%s: got %q, %v", key, got, err)
			}
		})
	}
	wg.Wait()
	if events != n {
		t.Errorf("got %d events, want %d", events, n)
	}
}

func TestCutMidReplyFailsEveryWaiter(t *testing.T) {
	const n = 20
	seen := 0
	c := scripted(t, nil, func(string) string {
		if seen++; seen < n {
			return ""
		}
		return "250+k=\r\nhalf a li"
	})
	var wg sync.WaitGroup
	for range n {
		wg.Go(func() {
			if _, err := c.GetInfo(t.Context(), "k"); !errors.Is(err, ErrClosed) || !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("got %v", err)
			}
		})
	}
	wg.Wait()
	<-c.Done()
	if _, err := c.Do(t.Context(), "LATER"); !errors.Is(err, ErrClosed) {
		t.Errorf("after the cut: %v", err)
	}
}

func TestAbandonedCommandKeepsRepliesInStep(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	c := scripted(t, nil, func(command string) string {
		if command == "SLOW" {
			cancel()
			return ""
		}
		return "250 slow\r\n552 fast\r\n"
	})
	if _, err := c.Do(ctx, "SLOW"); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	if _, err := c.Do(t.Context(), "FAST"); !Refused(err, CodeUnknown) {
		t.Errorf("got %v, want the second reply", err)
	}
}

func TestUnaskedReplyEndsTheConnection(t *testing.T) {
	c := scripted(t, nil, func(string) string { return "250 OK\r\n250 OK\r\n" })
	if _, err := c.Do(t.Context(), "ONE"); err != nil {
		t.Fatal(err)
	}
	if <-c.Done(); !errors.Is(c.Err(), ErrProtocol) {
		t.Error(c.Err())
	}
}

func TestTextNeverBecomesACommand(t *testing.T) {
	var seen []string
	c := scripted(t, nil, func(command string) string { seen = append(seen, command); return "250 OK\r\n" })
	ctx := t.Context()
	for _, bad := range []string{"a\r\nQUIT", "a\nQUIT", "a\r", "a\x00"} {
		_, errDo := c.Do(ctx, bad)
		_, errInfo := c.GetInfo(ctx, bad)
		for i, err := range []error{errDo, errInfo, c.Signal(ctx, bad), c.SetConf(ctx, Setting{bad, "1"}), c.SetConf(ctx, Setting{"A", bad})} {
			if err == nil {
				t.Errorf("call %d accepted %q", i, bad)
			}
		}
	}
	if err := c.SetConf(ctx, Setting{"A", `x" B="y`}, Setting{"C", ""}); err != nil {
		t.Fatal(err)
	}
	if want := []string{`SETCONF A="x\" B=\"y" C`}; !slices.Equal(seen, want) {
		t.Errorf("tor saw %q, want %q", seen, want)
	}
}

// A real tor always offers SAFECOOKIE beside COOKIE, and knows its cookie.
func TestCookieFaults(t *testing.T) {
	cookie := strings.Repeat("c", cookieSize)
	for _, tc := range []struct{ name, methods, file, wantProof, wantErr string }{
		{"plain", "COOKIE", cookie, hex.EncodeToString([]byte(cookie)), ""},
		{"another file", "COOKIE", cookie + "!", "", "not a cookie file"},
		{"wrong hash", "COOKIE,SAFECOOKIE", cookie, "", "does not know the cookie"},
		{"no password", "HASHEDPASSWORD", cookie, "", "wants the password"},
		{"unknown", "NOVEL", cookie, "", "no known method"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "a cookie")
			if err := os.WriteFile(path, []byte(tc.file), 0o600); err != nil {
				t.Fatal(err)
			}
			var proof string
			err := scripted(t, nil, func(command string) string {
				switch verb, rest, _ := strings.Cut(command, " "); verb {
				case "PROTOCOLINFO":
					return "250-AUTH METHODS=" + tc.methods + " COOKIEFILE=" + Quote(path) + "\r\n250 OK\r\n"
				case "AUTHCHALLENGE":
					return "250 AUTHCHALLENGE SERVERHASH=00 SERVERNONCE=00\r\n"
				default:
					proof = rest
					return "250 OK\r\n"
				}
			}).Authenticate(t.Context(), "")
			if proof != tc.wantProof || (err == nil) != (tc.wantErr == "") || !strings.Contains(fmt.Sprint(err), tc.wantErr) {
				t.Errorf("sent %q and got %v; want %q and %q", proof, err, tc.wantProof, tc.wantErr)
			}
		})
	}
}
