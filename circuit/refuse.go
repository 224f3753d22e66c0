package circuit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// refuse closes a stream, with the SOCKS reply that is nearest to err.
func (r *router) refuse(s *stream, err error) {
	const misc, resolveFailed, exitPolicy, timeout = 1, 2, 4, 7 // tor's reasons for ending a stream
	reason := misc
	switch noRelay, ok := errors.AsType[*selector.NoRelayError](err); {
	case errors.Is(err, ErrExitPolicy), ok && noRelay.Position == selector.Exit:
		reason = exitPolicy
	case errors.Is(err, ErrHostUnreachable):
		reason = resolveFailed
	case errors.Is(err, ErrTimeout):
		reason = timeout
	}
	level := slog.LevelInfo
	if errors.Is(err, ErrDiverted) {
		level = slog.LevelWarn
	}
	r.noteFailure(level, "stream refused", s, err)
	s.settle(err)
	r.unlink(s)
	s.state = streamIgnored
	r.tor.send(fmt.Sprintf("CLOSESTREAM %d %d", s.id, reason), nil)
}

// cut closes a stream that is on a path that we did not choose, or soon would be.
func (r *router) cut(s *stream) { r.refuse(s, ErrDiverted) }

// streamCauses gives the meaning of tor's reasons for ending a stream.
var streamCauses = map[control.Reason]error{
	"TIMEOUT":        ErrTimeout,
	"EXITPOLICY":     ErrExitPolicy,
	"RESOLVEFAILED":  ErrHostUnreachable,
	"NOROUTE":        ErrHostUnreachable,
	"CONNECTREFUSED": ErrConnRefused,
	"DESTROY":        fmt.Errorf("%w: its circuit ended (DESTROY)", ErrStreamFailed),
}

// onEnd takes a stream that tor or the application has ended.
func (r *router) onEnd(s *stream, e control.Stream) {
	s.ended = cmp.Or(e.RemoteReason, e.Reason)
	if e.Status == control.Failed && s.state != streamIgnored || s.state == streamWaiting {
		err := cmp.Or(checkOnion(s.host), streamCauses[s.ended], errEnded(s.ended))
		level := slog.LevelInfo
		if e.RemoteReason != "" {
			level = slog.LevelDebug // the destination's affair, and all too common
		} else if e.Status == control.Closed {
			err = errors.New("the application gave up")
		}
		if s.state == streamWaiting {
			err = withReason(err, cmp.Or(r.outlook.hold(r.clock.now()), s.lastErr))
		}
		r.noteFailure(level, "stream ended", s, err)
	}
	r.forget(s)
}

// noteFailure is all that another application's user will learn: SOCKS has only a number.
func (r *router) noteFailure(level slog.Level, message string, s *stream, err error) {
	err = r.discreet(err)
	r.pool.health.count(FailedStream, err.Error())
	r.logStream(level, message, s, slog.Any("error", err))
}

// discreet keeps a stream's port out of its error, unless destinations are logged.
// Even the number of exits that refuse it would tell.
func (r *router) discreet(err error) error {
	noRelay, ok := errors.AsType[*selector.NoRelayError](err)
	if !ok || r.log.destinations {
		return err
	}
	text := fmt.Sprintf("no relay can be its %v", noRelay.Position)
	if options := r.outlook.config.nodeLists; len(options) > 0 {
		text += ", under " + strings.Join(options, " and ")
	}
	return errors.New(strings.Replace(err.Error(), noRelay.Error(), text, 1))
}

func (r *router) logStream(level slog.Level, message string, s *stream, attr slog.Attr) {
	ctx := context.Background()
	if !r.log.Enabled(ctx, level) {
		return
	}
	attrs := []slog.Attr{slog.Uint64("stream", uint64(s.id)), attr}
	if r.log.destinations {
		attrs = append(attrs, slog.String("destination", joinHostPort(s.host, s.port)))
	}
	r.log.LogAttrs(ctx, level, message, attrs...)
}

func joinHostPort(host string, port uint16) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}
