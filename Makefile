# "make demo" and "make test" install what they lack; the rest need only Go.

export PATH := $(PATH):/usr/local/go/bin

EXAMPLE       := examples/socks-client
LINT_VERSION  := v2.15.0
GOLANGCI_LINT ?= $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
FUZZTIME      ?= 1m

# Under the race detector these shrink their largest tests, so they also run without it.
FULL_SIZE := ./consensusparse/... ./selector/... ./anonymity/... ./sim/... ./internal/analyze/... ./internal/archive/...

.PHONY: build demo test lint fuzz measure dist release-check api clean

build: ## the command, as bin/waterfill
	go build -o bin/waterfill ./cmd/waterfill

demo: ## real downloads through both selectors, on a private network
	@scripts/setup.sh demo
	@$(MAKE) --no-print-directory build
	bin/waterfill demo

test: ## both modules; most of the time goes to waiting for private networks
	@scripts/setup.sh test
	go test -race -p 4 -timeout 12m ./...
	go test $(FULL_SIZE)
	$(MAKE) -C $(EXAMPLE) test

lint: $(GOLANGCI_LINT) ## the compiler, go vet and golangci-lint, on both modules
	go build ./...
	go vet ./...
	$(GOLANGCI_LINT) run ./...
	$(MAKE) -C $(EXAMPLE) build vet lint GOLANGCI_LINT=$(GOLANGCI_LINT)

bin/golangci-lint-$(LINT_VERSION) $(CURDIR)/bin/golangci-lint-$(LINT_VERSION):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

fuzz: ## every fuzz target, for FUZZTIME each
	FUZZTIME=$(FUZZTIME) scripts/fuzz.sh

measure: build ## every figure in docs/measurements.md
	scripts/measure.sh

dist: ## release archives, in dist/
	scripts/dist.sh

release-check: dist ## install, embed and run a release from outside the checkout
	scripts/release-check.sh

api: ## add new exported names, flags and JSON keys to the records in api/
	go test ./internal/promises ./cmd/waterfill -run 'IsRecorded' -record

clean:
	rm -rf bin dist
