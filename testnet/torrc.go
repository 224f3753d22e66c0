package testnet

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
)

// A torrc is the lines of a configuration file.
type torrc []string

func (t torrc) String() string { return strings.Join(t, "\n") + "\n" }

// commonTorrc ties a tor to this network. Relays download through the mirror;
// authorities talk to each other, and clients never use a DirPort.
func (n *Network) commonTorrc(viaMirror bool) torrc {
	t := torrc{
		"TestingTorNetwork 1",
		"UseDefaultFallbackDirs 0",
		// A loopback source address cannot reach another machine, whatever an
		// exit policy says.
		"OutboundBindAddress 127.0.0.1",
		"OutboundBindAddress [::1]",
		"SafeLogging 0",
	}
	for i, a := range n.authorities {
		dirAddr := a.dirAddr
		if viaMirror {
			dirAddr = a.mirrorAddr
		}
		t = append(t, fmt.Sprintf("DirAuthority %s orport=%d no-v2 v3ident=%s %s %s",
			a.Nickname, a.Addr.Port(), n.signers[i].identity, dirAddr, a.Identity))
	}
	return t
}

// ClientTorrc returns the torrc lines that make a tor a client of this network.
// They set no port and no data directory. Lines that follow them outrank them.
//
// Such a client gets its directory from relays. FetchDirInfoEarly would send it
// to the authorities, who know nothing of an [Edit].
func (n *Network) ClientTorrc() string {
	// These undo changes of TestingTorNetwork's that would hide what users meet.
	return append(n.clientTorrc(), "TestingDirConnectionMaxStall 5 minutes", "TestingBridgeDownloadInitialDelay 10800").String()
}

func (n *Network) clientTorrc() torrc {
	t := append(n.commonTorrc(false),
		"DirAuthorityFallbackRate 0",
		"ClientBootstrapConsensusAuthorityDownloadInitialDelay 3600",
	)
	if n.DistinctSubnets() {
		t = append(t, "EnforceDistinctSubnets 1")
	}
	for _, r := range n.relays {
		t = append(t, fmt.Sprintf("FallbackDir %s orport=%d id=%s", r.Addr, r.Addr.Port(), r.Identity))
	}
	return t
}

// serverTorrc adds to base what authorities, relays and bridges share.
func (n *Network) serverTorrc(base torrc, s *server) torrc {
	if s.listenAddr.IsValid() {
		base = append(base, fmt.Sprintf("ORPort %s IPv4Only NoListen", s.Addr), fmt.Sprintf("ORPort %s IPv4Only NoAdvertise", s.listenAddr))
	} else {
		base = append(base, fmt.Sprintf("ORPort %s IPv4Only", s.Addr))
	}
	return append(base,
		"Nickname "+s.Nickname,
		"ContactInfo testnet",
		"Address "+s.Addr.Addr().String(),
		"AddressDisableIPv6 1",
		"AssumeReachable 1",
		"SocksPort 0",
		"ShutdownWaitLength 0",
		"ServerDNSDetectHijacking 0",
		"ServerDNSTestAddresses",
		"ServerDNSResolvConfFile "+control.Quote(filepath.Join(n.dir, resolvConf)),
		"TestingDirConnectionMaxStall 5 minutes", // the mirror makes early requests wait
		// The rest saves CPU, and keeps bandwidth reports from changing descriptors.
		`GeoIPFile ""`,
		`GeoIPv6File ""`,
		"NumCPUs 1",
		"AvoidDiskWrites 1",
		"DirReqStatistics 0",
		"ExtraInfoStatistics 0",
		"HiddenServiceStatistics 0",
		"__DisablePredictedCircuits 1",
		"TestingMinTimeToReportBandwidth 1 day",
		// By default each round is diffed against all earlier ones, with LZMA.
		fmt.Sprint("MaxConsensusAgeForDiffs ", votingInterval+1),
	)
}

// bridgeTorrc describes a bridge, which fetches the directory as clients do.
func (n *Network) bridgeTorrc(s *server) torrc {
	return append(n.serverTorrc(n.clientTorrc(), s),
		"BridgeRelay 1",
		"ExitRelay 0",
		"PublishServerDescriptor 0",
		// It would not serve a consensus that was older than this on arrival.
		fmt.Sprint("MaxConsensusAgeForDiffs ", 4*votingInterval),
	)
}

func (n *Network) relayTorrc(s *server) torrc {
	t := append(n.serverTorrc(n.commonTorrc(true), s), "FetchDirInfoEarly 1", "FetchDirInfoExtraEarly 1")
	if s.ExitPolicy == "" {
		t = append(t, "ExitRelay 0")
	} else {
		t = append(t, "ExitRelay 1", "ExitPolicyRejectLocalInterfaces 0", "ExitPolicy "+s.ExitPolicy, "ExitPolicy reject *:*")
		if s.IPv6 {
			t = append(t, "IPv6Exit 1")
		}
	}
	if s.Family != "" {
		t = append(t, "MyFamily "+n.fingerprints(func(r Relay) bool { return r.Family == s.Family }))
	}
	if s.familyID != "" {
		t = append(t, "FamilyId "+s.familyID)
	}
	if s.Rate != 0 {
		// The Relay limits spare any connection that lately carried a circuit
		// of the relay's own; the plain ones close that gap.
		for _, option := range []string{"RelayBandwidthRate", "RelayBandwidthBurst", "BandwidthRate", "BandwidthBurst"} {
			t = append(t, fmt.Sprintf("%s %d bytes", option, s.Rate))
		}
	}
	return append(t, n.config.Torrc...)
}

func (n *Network) authorityTorrc(s *server, params map[string]int32) torrc {
	return append(n.serverTorrc(n.commonTorrc(false), s),
		"ExitRelay 0",
		// Once it has a consensus, a relay uses the port listed there.
		fmt.Sprintf("DirPort %s NoAdvertise", s.dirAddr),
		fmt.Sprintf("DirPort %s NoListen", s.mirrorAddr),
		"AuthoritativeDirectory 1",
		"V3AuthoritativeDirectory 1",
		fmt.Sprint("V3AuthVotingInterval ", votingInterval),
		"V3AuthVoteDelay 2",
		"V3AuthDistDelay 2",
		// A quicker first interval would be a trap: an authority that missed the
		// first consensus would keep to it, and vote too late ever after.
		fmt.Sprint("TestingV3AuthInitialVotingInterval ", votingInterval),
		"TestingV3AuthInitialVoteDelay 2",
		"TestingV3AuthInitialDistDelay 2",
		// Weights and flags follow the Config, not what the authority observes.
		"V3BandwidthsFile "+control.Quote(filepath.Join(n.dir, bandwidthFile)),
		"MinMeasuredBWsForAuthToIgnoreAdvertised 0",
		"AuthDirTestReachability 0",
		"AuthDirFastGuarantee 1000 bytes",
		"TestingMinFastFlagThreshold 1000 bytes",
		"AuthDirVoteStableGuaranteeMinUptime 0",
		"AuthDirVoteStableGuaranteeMTBF 0",
		"TestingDirAuthVoteGuard "+n.fingerprints(func(r Relay) bool { return r.Guard }),
		"TestingDirAuthVoteGuardIsStrict 1",
		"TestingDirAuthVoteExit "+n.fingerprints(func(r Relay) bool { return r.Exit }),
		"TestingDirAuthVoteExitIsStrict 1",
		"TestingDirAuthVoteHSDir "+n.fingerprints(func(Relay) bool { return true }),
		"TestingDirAuthVoteHSDirIsStrict 1",
		"AuthDirListBadExits 1",
		"ConsensusParams "+paramsLine(params),
	)
}

// approvedRouters returns the file in which authorities mark bad exits.
func (n *Network) approvedRouters() string {
	var t torrc
	for _, r := range n.relays {
		if r.BadExit {
			t = append(t, "!badexit "+r.Identity.String())
		}
	}
	return t.String()
}

// paramsLine returns parameters as a params line lists them.
func paramsLine(params map[string]int32) string {
	var items []string
	for name, value := range params {
		items = append(items, fmt.Sprintf("%s=%d", name, value))
	}
	slices.Sort(items)
	return strings.Join(items, " ")
}

func (n *Network) fingerprints(keep func(Relay) bool) string {
	var list []string
	for _, r := range n.relays {
		if keep(r.Relay) {
			list = append(list, "$"+r.Identity.String())
		}
	}
	return strings.Join(list, ",")
}

// bandwidths returns the file of measurements that fixes the weights. It is
// dated ahead because authorities ignore one that is three days old.
func (n *Network) bandwidths() string {
	t := torrc{fmt.Sprint(time.Now().AddDate(1, 0, 0).Unix())}
	for _, r := range n.relays {
		t = append(t, fmt.Sprintf("node_id=$%s bw=%d", r.Identity, r.Bandwidth))
	}
	return t.String()
}
