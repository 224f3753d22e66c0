package testnet

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// A mirror stands between the authorities and the relays, from which clients
// fetch in turn. It is the place where a consensus can be edited. It also holds
// back the rounds that a busy machine spoils: when one vote comes late, the
// others still agree, but on a consensus without the configured weights.
type mirror struct {
	mu       sync.Mutex
	edit     Edit
	edition  int           // counts the calls of Publish
	current  *round        // nil before the first complete round
	changed  *round        // the first round to show the last change
	next     chan struct{} // closed when current is replaced
	withheld error         // why the newest round is not current
	refused  *round        // the last round that was withheld
}

func (n *Network) startMirror() error {
	n.mirror = &mirror{edit: n.config.Edit, next: make(chan struct{}), withheld: errors.New("the authorities have not voted yet")}
	for _, a := range n.authorities {
		l, err := net.Listen("tcp", a.mirrorAddr.String())
		if err != nil {
			return err
		}
		server := n.mirror.server(a.dirAddr, n.padding)
		context.AfterFunc(n.life, func() { server.Close() })
		n.background.Go(func() { _ = server.Serve(l) }) // ends with Close
	}
	n.background.Go(n.followVotes)
	return nil
}

// server answers requests for a consensus or for the padding, which may be nil,
// and passes the rest to an authority.
func (m *mirror) server(authority netip.AddrPort, pad *padding) *http.Server {
	quiet := log.New(io.Discard, "", 0) // relays that are killed break their connections
	proxy := &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "http", Host: authority.String()}) },
		Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true},
		ErrorLog:  quiet,
	}
	route := func(w http.ResponseWriter, r *http.Request) {
		switch rest, ok := strings.CutPrefix(r.URL.Path, "/tor/status-vote/current/consensus"); {
		case pad != nil && strings.HasPrefix(r.URL.Path, microdescPath):
			serveMicrodescs(w, r, pad, proxy.Transport, authority)
		case !ok:
			proxy.ServeHTTP(w, r)
		case strings.HasPrefix(rest, "-microdesc"):
			m.serve(w, r, consensusparse.Microdesc)
		default:
			m.serve(w, r, consensusparse.NS)
		}
	}
	return &http.Server{Handler: http.HandlerFunc(route), ErrorLog: quiet, ReadHeaderTimeout: time.Minute}
}

// serve sends a consensus. If it has none that is newer than the relay's, it
// waits for one: after a refusal the relay would back off, for ever longer.
func (m *mirror) serve(w http.ResponseWriter, r *http.Request, flavor consensusparse.Flavor) {
	held, _ := http.ParseTime(r.Header.Get("If-Modified-Since")) // zero if absent
	for {
		m.mu.Lock()
		current, next := m.current, m.next
		m.mu.Unlock()
		if current != nil && !current.validAfter.Before(held) {
			w.Header().Set("Content-Encoding", "identity")
			_, _ = w.Write(current.text[flavor]) // the relay asks again
			return
		}
		select {
		case <-next:
		case <-r.Context().Done():
			return
		}
	}
}

const microdescPath = "/tor/micro/d/"

// serveMicrodescs answers a request that may mix added relays with real ones.
// The relay asks again for whatever does not arrive.
func serveMicrodescs(w http.ResponseWriter, r *http.Request, pad *padding, transport http.RoundTripper, authority netip.AddrPort) {
	text, others := pad.lookUp(strings.Split(strings.TrimSuffix(strings.TrimPrefix(r.URL.Path, microdescPath), ".z"), "-"))
	w.Header().Set("Content-Encoding", "identity")
	_, _ = w.Write(text)
	if len(others) == 0 {
		return
	}
	onward := &http.Request{Header: http.Header{}, URL: &url.URL{Scheme: "http", Host: authority.String(), Path: microdescPath + strings.Join(others, "-")}}
	if resp, err := transport.RoundTrip(onward.WithContext(r.Context())); err == nil {
		defer resp.Body.Close()
		if resp.StatusCode == http.StatusOK {
			_, _ = io.Copy(w, resp.Body)
		}
	}
}

func (m *mirror) latest() *round {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current
}

func (m *mirror) lastChange() *round {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.changed
}

// followVotes passes each round from the authorities to the mirror, until the
// network is closed.
func (n *Network) followVotes() {
	tick := time.NewTicker(2 * pollInterval)
	defer tick.Stop()
	var seen time.Time
	for {
		select {
		case <-n.life.Done():
			return
		case <-tick.C:
		}
		for _, a := range n.authorities {
			if r := readRound(a.process); r != nil && r.validAfter.After(seen) {
				seen = r.validAfter
				n.release(r)
			}
		}
	}
}

// release makes r the current round, if it is complete and can be edited.
func (n *Network) release(r *round) {
	m := n.mirror
	m.mu.Lock()
	edit, edition := m.edit, m.edition
	m.mu.Unlock()
	r.edition = edition
	err := n.checkRound(r)
	if err == nil {
		r.text, r.editErr = n.rewrite(r.voted, edit)
		err = r.editErr
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.withheld = err; err != nil {
		m.refused = r
		return
	}
	m.current = r
	close(m.next)
	m.next = make(chan struct{})
}
