package circuit

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
)

// This is the model's control port.

const modelControl, modelSocks = "control.test:9051", "127.0.0.1:9050"

type controller struct {
	net.Conn
	out        chan string
	subscribed bool
}

func (m *model) dial(_ context.Context, _, address string) (conn net.Conn, err error) {
	m.do(func() {
		p := m.process
		if p == nil {
			err = syscall.ECONNREFUSED
			return
		}
		var far net.Conn
		if conn, far = net.Pipe(); address == modelSocks {
			go m.serveSocks(p, far)
			return
		}
		c := &controller{Conn: far, out: make(chan string, 1<<12)}
		p.controllers[c] = true
		go m.serveControl(p, c)
	})
	return conn, err
}

func (m *model) serveControl(p *process, c *controller) {
	go func() {
		for text := range c.out {
			_, _ = io.WriteString(c, text) // the reader notices a failure
		}
	}()
	defer m.do(func() {
		delete(p.controllers, c)
		close(c.out)
		for _, circuit := range p.circuits {
			circuit.orphan = true
		}
	})
	for in := bufio.NewReaderSize(c, 1<<16); ; {
		line, err := in.ReadString('\n')
		if err != nil {
			return
		}
		m.do(func() {
			if m.process != p {
				return
			}
			m.answer(c, strings.TrimSpace(line))
			if in.Buffered() == 0 {
				m.attachPending()
			}
		})
	}
}

// answer replies to a command, and then sends the events that it caused.
func (m *model) answer(c *controller, command string) {
	var events []string
	m.queued = &events
	var reply string
	if m.intercept != nil {
		reply = m.intercept(command)
	}
	if reply == "" {
		verb, args, _ := strings.Cut(command, " ")
		reply = m.command(c, verb, args)
	}
	m.queued = nil
	c.out <- reply + "\r\n"
	for _, text := range events {
		m.broadcast(text)
	}
}

func (m *model) event(format string, args ...any) {
	m.broadcast("650 " + fmt.Sprintf(format, args...) + "\r\n")
}

func (m *model) broadcast(text string) {
	if m.queued != nil {
		*m.queued = append(*m.queued, text)
		return
	}
	for c := range m.controllers {
		if c.subscribed {
			c.out <- text
		}
	}
}

func (m *model) command(c *controller, verb, args string) string {
	const ok = "250 OK"
	words := strings.Fields(args)
	number := func(i int) uint64 {
		n, _ := strconv.ParseUint(words[i], 10, 64) // zero names nothing
		return n
	}
	switch verb {
	case "PROTOCOLINFO":
		return "250-AUTH METHODS=NULL\r\n" + ok
	case "AUTHENTICATE":
	case "SETEVENTS":
		c.subscribed = true
	case "GETCONF":
		var reply strings.Builder
		for _, name := range words {
			if name == optConflux && m.version.Before(torversion.Version{0, 4, 8}) {
				return "552 Unrecognized configuration key"
			}
			if value := m.conf[name]; value != "" {
				reply.WriteString("250-" + name + "=" + value + "\r\n")
			}
		}
		return reply.String() + ok
	case "SETCONF":
		changes, err := control.ParseFields(args)
		if err != nil {
			m.t.Error(err)
		}
		for _, word := range words {
			if !strings.Contains(word, "=") {
				changes[word] = ""
			}
		}
		m.configure(changes)
	case "GETINFO":
		var reply strings.Builder
		for _, key := range words {
			value, known := m.info(key)
			switch {
			case !known:
				return "552 Unrecognized key"
			case strings.Contains(value, "\n"):
				reply.WriteString("250+" + key + "=\r\n" + strings.ReplaceAll(value, "\n", "\r\n") + ".\r\n")
			default:
				reply.WriteString("250-" + key + "=" + value + "\r\n")
			}
		}
		return reply.String() + ok
	case "EXTENDCIRCUIT":
		var path []consensusparse.Fingerprint
		for hop := range strings.SplitSeq(words[1], ",") {
			identity, _ := consensusparse.ParseFingerprint(hop) // a bad one has no descriptor
			path = append(path, identity)
		}
		if path[0] == (consensusparse.Fingerprint{}) {
			return "552 No such router"
		}
		reply := m.launch(path)
		m.recent = append(m.recent[max(0, len(m.recent)-20):], fmt.Sprintf("%s %d hops from %.6v: %s", time.Now().Format(time.StampMilli), len(path), path[0], reply))
		return reply
	case "CLOSECIRCUIT":
		m.closeCircuit(m.circuits[control.CircuitID(number(0))], "REQUESTED")
	case "SIGNAL":
		m.signal(words[0])
	case "RESOLVE":
		m.open(&modelStream{target: words[1] + ":0", fields: "SESSION_GROUP=-3"}, control.NewResolve)
	case "ATTACHSTREAM":
		s, circuit := m.streams[control.StreamID(number(0))], m.circuits[control.CircuitID(number(1))]
		if s == nil {
			return "552 Unknown stream"
		} else if circuit == nil && number(1) != 0 {
			return "552 Unknown circuit"
		}
		m.attach(s, circuit)
	case "CLOSESTREAM":
		m.closeStream(m.streams[control.StreamID(number(0))], "MISC", 1)
	default:
		m.t.Errorf("the model knows no %s", verb)
	}
	return ok
}

func (m *model) mappings() string {
	if line := m.conf["MapAddress"]; line != "" {
		return line + " NEVER"
	}
	return ""
}

func (m *model) info(key string) (value string, known bool) {
	flag := map[bool]string{true: "1", false: "0"}
	if span, ok := map[string]time.Duration{"consensus/valid-after": 0, "consensus/fresh-until": time.Hour, "consensus/valid-until": 3 * time.Hour}[key]; ok {
		if m.validAfter.IsZero() {
			return "", true
		}
		return m.validAfter.Add(span).Format(time.DateTime), true
	}
	if id, ok := strings.CutPrefix(key, "md/id/"); ok {
		identity, _ := consensusparse.ParseFingerprint(id) // a bad one has no descriptor
		return m.listed[identity], m.has(identity)
	}
	switch key {
	case "version":
		value = m.version.String()
	case "net/listeners/socks":
		value = strconv.Quote(modelSocks)
	case "address-mappings/all":
		value = m.mappings()
	case "entry-guards":
		value = m.entryGuards()
	case "status/bootstrap-phase":
	case "dir/status-vote/current/consensus-microdesc":
		value = string(m.consensus)
	case keyEnough:
		value = flag[m.enough()]
	case "dormant":
		value = flag[!m.predicting]
	case "circuit-status":
		for _, c := range m.circuits {
			value += c.line(control.Built) + "\n"
		}
	case "stream-status":
		for _, s := range m.streams {
			value += s.line(map[bool]control.Status{true: control.New, false: control.Succeeded}[s.circuit == nil]) + "\n"
		}
	default:
		m.t.Errorf("the model knows no %s", key)
	}
	return value, true
}
