package fuzz

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/waterfill/waterfill/internal/control"
)

// FuzzControlReply checks the framing against a slow twin, however the bytes
// arrive, and that replies, events and quoted values survive a round trip.
func FuzzControlReply(f *testing.F) {
	hop := "$" + strings.Repeat("AB", 20)
	for _, seed := range []string{
		"250 OK\n",
		"250-version=0.4.9\n250+md/all=\nonion-key\n..dot\n\n.\n250 OK\n552 Unrecognized key\n",
		"250-ExitNodes\n250 Log=\"a\\n\\101\\\"\"\n",
		"650 CIRC 7 BUILT " + hop + "~a," + hop + "=b BUILD_FLAGS=NEED_CAPACITY,IS_INTERNAL PURPOSE=GENERAL REASON=TIMEOUT\n",
		"650 STREAM 9 NEW 0 [2001:db8::1]:443 SOCKS_USERNAME=\"a b=c\" ISO_FIELDS=DESTPORT,SESSION_GROUP\n",
		"650 STREAM 9 NEW 0 a\n250 OK\nb:80 ISO_FIELDS=\n250 OK\n",
		"650-CONF_CHANGED\n650-UseBridges=1\n650 OK\n250-cut\n650 off",
	} {
		f.Add([]byte(strings.ReplaceAll(seed, "\n", "\r\n")))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) > 1<<20 {
			return // the twin has no limits
		}
		got, err := readReplies(bytes.NewReader(data))
		if want, wantErr := slowReplies(string(data)); !reflect.DeepEqual(got, want) || !errors.Is(err, wantErr) {
			t.Fatalf("reader: %+v, %v\ntwin:   %+v, %v", got, err, want, wantErr)
		}
		if trickled, _ := readReplies(iotest.OneByteReader(bytes.NewReader(data))); !reflect.DeepEqual(got, trickled) {
			t.Fatalf("byte by byte the replies are %+v, at once %+v", trickled, got)
		}
		for _, reply := range got {
			if (reply.Err() == nil) != (reply.Code/100 == 2) {
				t.Fatalf("status %d gave the error %v", reply.Code, reply.Err())
			}
			if _, err := control.ParseOptions(reply); err != nil && !errors.Is(err, control.ErrProtocol) {
				t.Fatal(err)
			}
			checkEvent(t, control.ParseEvent(reply).Text)
		}
		checkQuoting(t, string(data))
	})
}

func readReplies(r io.Reader) (replies []control.Reply, err error) {
	for reader := control.NewReader(r); ; {
		reply, err := reader.Read()
		if err != nil {
			return replies, err
		}
		replies = append(replies, reply)
	}
}

var statusLine = regexp.MustCompile(`^\d\d\d[ +-]`)

// slowLines ends a line at each CRLF, except where a host name may hold it:
// early in a STREAM event that has yet to reach its last field.
func slowLines(data string) (lines []string, unfinished string) {
	for part := range strings.SplitAfterSeq(data, "\r\n") {
		unfinished += part
		line := strings.TrimSuffix(unfinished, "\r\n")
		inHostName := strings.HasPrefix(line, "650 STREAM ") && len(line) < 80+256 && !strings.Contains(line, " ISO_FIELDS=")
		if strings.HasSuffix(part, "\r\n") && !inHostName {
			lines, unfinished = append(lines, line), ""
		}
	}
	return lines, unfinished
}

func slowReplies(data string) (replies []control.Reply, err error) {
	lines, unfinished := slowLines(data)
	var reply control.Reply
	inBlock := false
	for _, line := range lines {
		if inBlock {
			if inBlock = line != "."; inBlock {
				last := &reply.Lines[len(reply.Lines)-1]
				last.Data = append(last.Data, strings.TrimPrefix(line, ".")+"\n"...)
			}
			continue
		}
		if !statusLine.MatchString(line) {
			return replies, control.ErrProtocol
		}
		code := control.Code(number(line[:3]))
		if len(reply.Lines) > 0 && (code == control.CodeEvent) != (reply.Code == control.CodeEvent) {
			return replies, control.ErrProtocol
		}
		reply.Code, reply.Lines = code, append(reply.Lines, control.Line{Text: line[4:]})
		switch line[3] {
		case '+':
			inBlock, reply.Lines[len(reply.Lines)-1].Data = true, []byte{}
		case ' ':
			replies, reply = append(replies, reply), control.Reply{}
		}
	}
	if unfinished != "" || len(reply.Lines) > 0 {
		return replies, io.ErrUnexpectedEOF
	}
	return replies, io.EOF
}

// checkEvent writes out what was read of a circuit or a stream, and reads it again.
func checkEvent(t *testing.T, text string) {
	t.Helper()
	if c, err := control.ParseCircuit(text); err == nil {
		var hops []string
		for _, hop := range c.Path {
			hops = append(hops, "$"+hop.String())
		}
		written := fmt.Sprintf("%d %s %s BUILD_FLAGS=%s PURPOSE=%s REASON=%s REMOTE_REASON=%s", c.ID, c.Status, strings.Join(hops, ","),
			control.Quote(strings.Join(c.BuildFlags, ",")), control.Quote(c.Purpose), control.Quote(string(c.Reason)), control.Quote(string(c.RemoteReason)))
		if again, err := control.ParseCircuit(written); err != nil || again.ID != c.ID || again.Status != c.Status ||
			!reflect.DeepEqual(again.Path, c.Path) || again.Purpose != c.Purpose || again.Reason != c.Reason {
			t.Fatalf("%+v reads back as %+v, %v", c, again, err)
		}
	}
	if s, err := control.ParseStream(text); err == nil {
		written := fmt.Sprintf("%d %s %d [%s]:%d SOCKS_USERNAME=%s SOCKS_PASSWORD=%s", s.ID, s.Status, s.Circuit, s.Host, s.Port, control.Quote(s.Username), control.Quote(s.Password))
		if again, err := control.ParseStream(written); err != nil || again.ID != s.ID || again.Circuit != s.Circuit ||
			again.Host != s.Host || again.Port != s.Port || again.Username != s.Username || again.Password != s.Password {
			t.Fatalf("%+v reads back as %+v, %v", s, again, err)
		}
	}
}

// checkQuoting demands that no value can break out of its quotes.
func checkQuoting(t *testing.T, value string) {
	t.Helper()
	quoted := control.Quote(value)
	if strings.ContainsAny(quoted, "\r\n\x00") {
		t.Fatalf("%q would end a command", quoted)
	}
	got, err := control.ParseFields("A=1 B=" + quoted + " C=3")
	if want := map[string]string{"A": "1", "B": value, "C": "3"}; err != nil || !maps.Equal(got, want) {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}
