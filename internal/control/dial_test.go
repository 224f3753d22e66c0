package control

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
)

func TestSplitAddr(t *testing.T) {
	for addr, want := range map[string]string{
		"9051": "tcp 127.0.0.1:9051", ":9051": "tcp 127.0.0.1:9051", "[::1]:9051": "tcp [::1]:9051", "tor:9051": "tcp tor:9051",
		"unix:9051": "unix 9051", "/run/tor/control": "unix /run/tor/control", "": "tcp ",
	} {
		if network, address := SplitAddr(addr); network+" "+address != want {
			t.Errorf("%q: got %s %s, want %s", addr, network, address, want)
		}
	}
}

func TestPortThatIsNotTors(t *testing.T) {
	for want, answer := range map[string]string{"no answer in 20s": "", "protocol violation": "HTTP/1.0 501 Tor is not an HTTP Proxy\r\n"} {
		synctest.Test(t, func(t *testing.T) {
			_, err := Dial(t.Context(), "9050", Config{Dial: func(context.Context, string, string) (net.Conn, error) {
				ours, theirs := net.Pipe()
				go func() { _, _ = io.Copy(io.Discard, theirs) }()
				go func() { _, _ = io.WriteString(theirs, answer) }()
				return ours, nil
			}})
			if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "127.0.0.1:9050 is a ControlPort") {
				t.Errorf("got %v, want %q and a hint", err, want)
			}
		})
	}
}

func TestLoginFailuresGiveAHint(t *testing.T) {
	cookie := " COOKIEFILE=" + Quote(filepath.Join(t.TempDir(), "absent"))
	for _, c := range []struct {
		methods, password, want string
		needsPassword           bool
	}{
		{"HASHEDPASSWORD", "", "HashedControlPassword", true},
		{"HASHEDPASSWORD", "16:0123", "not the hash", false},
		{"SAFECOOKIE" + cookie, "", "container", false},
		{"SAFECOOKIE,HASHEDPASSWORD" + cookie, "", "absent", true},
	} {
		err := scripted(t, nil, func(command string) string {
			if strings.HasPrefix(command, "PROTOCOLINFO") {
				return "250-AUTH METHODS=" + c.methods + "\r\n250 OK\r\n"
			}
			return "515 Authentication failed\r\n"
		}).Authenticate(t.Context(), c.password)
		if err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, ErrNoPassword) != c.needsPassword {
			t.Errorf("%+v: got %v", c, err)
		}
	}
	// Root, who may be running this, can read any file.
	if err := explainCookie(fs.ErrPermission); !strings.Contains(err.Error(), "CookieAuthFileGroupReadable") {
		t.Errorf("an unreadable cookie: %v", err)
	}
}

func TestParseBootstrap(t *testing.T) {
	got, ok := ParseBootstrap(`WARN BOOTSTRAP PROGRESS=5 TAG=conn SUMMARY="Connecting to a relay" WARNING="Connection refused" ` +
		`REASON=CONNECTREFUSED COUNT=28 RECOMMENDATION=warn HOSTID="00" HOSTADDR="192.0.2.1:443"`)
	if want := (Bootstrap{5, "Connecting to a relay", "Connection refused", 28, true}); !ok || got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got, ok := ParseBootstrap("NOTICE CIRCUIT_ESTABLISHED"); ok {
		t.Errorf("another event gave %+v", got)
	}
}
