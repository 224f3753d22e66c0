package coexist

import (
	"math"
	"math/rand/v2"
	"time"
)

// A request is one download that a client will start.
type request struct {
	at     time.Duration
	client int
	size   int
}

// bulkClients returns how many of the clients, the first ones, fetch bulk. The
// number is even, so that half of them can use each scheme.
func (c Config) bulkClients() int { return max(2, c.Clients/20*2) }

// schedule returns the downloads of one run. Half of the bytes are web pages and
// half are bulk. Every mix gets the same schedule, and a slow download does not
// put off the next: so the load is the same, whatever the scheme makes of it.
//
// The number of downloads is fixed and only their times are drawn. Otherwise a
// run's load would depend on how many bulk downloads it happened to get.
func (c Config) schedule(load Load, run int) []request {
	random := rand.New(rand.NewPCG(c.Seed, uint64(run)))
	bytes := load.Share * c.exitCapacity() * c.Duration.Seconds()
	bulk := int(math.Round(bytes / 2 / bulkSize))
	web := max(1, int(math.Round((bytes-float64(bulk)*bulkSize)/webSize)))
	var requests []request
	add := func(count, size, firstClient, clients int) {
		for i := range count {
			at := (float64(i) + random.Float64()) / float64(count) * float64(c.Duration)
			if size == webSize { // many enough to come at random
				at = random.Float64() * float64(c.Duration)
			}
			requests = append(requests, request{time.Duration(at), firstClient + i%clients, size})
		}
	}
	add(bulk, bulkSize, 0, c.bulkClients())
	add(web, webSize, c.bulkClients(), c.Clients-c.bulkClients())
	return requests
}
