package circuit

import (
	"cmp"
	"log/slog"

	"github.com/waterfill/waterfill/internal/backlog"
)

// logs are a Manager's loggers. Neither waits for the caller's handler, so both
// may be used under a lock.
type logs struct {
	*slog.Logger
	// urgent is for what a user must hear even from a program that gave no logger.
	urgent  *slog.Logger
	backlog *backlog.Queue
	// destinations is set if records may name them.
	destinations bool
}

func newLogs(o options) logs {
	q := new(backlog.Queue)
	return logs{
		Logger:       q.Logger(cmp.Or(o.logger, slog.New(slog.DiscardHandler))),
		urgent:       q.Logger(cmp.Or(o.logger, slog.Default())),
		backlog:      q,
		destinations: o.logDestinations,
	}
}
