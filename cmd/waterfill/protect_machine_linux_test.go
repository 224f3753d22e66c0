package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/protect"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
)

// A machine is a folder that the command takes for the whole system. "make test-vm" has a real one.
type machine struct {
	usersTor
	root string
}

func newMachine(t *testing.T) machine {
	tortest.Require(t)
	m := machine{usersTor{T: t}, t.TempDir()}
	saved := protect.ThisMachine
	t.Cleanup(func() { protect.ThisMachine = saved })
	protect.ThisMachine = protect.Machine{Root: m.root, Home: func() string { return m.root + "/home" }}
	return m
}

func (m machine) put(path, text string) {
	m.must(os.MkdirAll(filepath.Dir(m.root+path), 0o755))
	m.must(os.WriteFile(m.root+path, []byte(text), 0o755))
}

func (m machine) putTor(path string) {
	binary, err := torproc.Find()
	m.must(err)
	m.put(path, "#!/bin/sh\nexec '"+binary+"' \"$@\"\n")
}

func (m machine) torAt(torrc, dataDir string) usersTor {
	u := usersTor{m.T, m.root + torrc, m.root + dataDir}
	u.giveDirectory()
	return u
}

func (m machine) addDebian() usersTor {
	m.putTor("/usr/bin/tor")
	m.put("/usr/share/tor/tor-service-defaults-torrc", "DataDirectory "+m.root+"/var/lib/tor\n")
	m.put("/usr/share/tor/tor-service-defaults-torrc-instances", "DataDirectory "+m.root+"/var/lib/tor-instances/@@NAME@@\n")
	m.put("/etc/tor/torrc", "DisableNetwork 1\n")
	return m.torAt("/etc/tor/torrc", "/var/lib/tor")
}

const browserDir = "/home/Downloads/tor-browser/Browser/TorBrowser"

func (m machine) addBrowser() {
	m.putTor(browserDir + "/Tor/tor")
	m.put(browserDir+"/Data/Tor/torrc-defaults", "AvoidDiskWrites 1\n")
	m.put(browserDir+"/Data/Tor/torrc", "")
}

func TestProtectFindsTheTor(t *testing.T) {
	m := newMachine(t)
	expect(t, 1, []string{"protect"}, "found neither", "--torrc")
	debian := m.addDebian()
	expect(t, 1, []string{"protect", "--check"}, "Not protected")
	expect(t, 0, []string{"protect"}, "Debian's tor", debian.dataDir, "@daily")
	debian.protect("--check", 0) // its torrc brings its defaults

	m.put("/etc/tor/instances/two/torrc", "DisableNetwork 1\n")
	two := m.torAt("/etc/tor/instances/two/torrc", "/var/lib/tor-instances/two")
	m.addBrowser()
	expect(t, 1, []string{"protect", "--yes"}, "several tors", "--instance default", "--instance two", "Tor Browser's tor")
	if got := atTerminal(t, "4\n", "protect"); got.status != 1 || two.state() != "" {
		t.Errorf("got %+v", got)
	}
	if got := atTerminal(t, "2\ny\n", "protect"); got.status != 0 || len(two.guards()) != 60 || !strings.Contains(got.stdout, "--renew --instance two") {
		t.Errorf("got %+v", got)
	}
}

func TestProtectTorBrowser(t *testing.T) {
	m := newMachine(t)
	m.addBrowser()
	expect(t, 1, []string{"protect"}, "Connect once", "a guard that tor draws itself")
	u := m.torAt(browserDir+"/Data/Tor/torrc", browserDir+"/Data/Tor")
	u.giveOwnGuards()
	expect(t, 0, []string{"protect"}, "Protected until", "@hourly")
	m.put(browserDir+"/Data/Browser/profile.default/prefs.js", `user_pref("torbrowser.settings.bridges.enabled", true);`)
	u.protect("--check", 1, "Not protected", "bridges")
}

func requireRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can act as another user, or give systemd a program")
	}
}

func TestProtectWithSystemd(t *testing.T) {
	requireRoot(t)
	m := newMachine(t)
	u := m.addDebian()
	m.put("/run/systemd/system/.keep", "")
	m.put("/bin/systemctl", "#!/bin/sh\nshift\nif [ $1 = show ]; then cat "+m.root+"/show; else echo $1 >>"+m.root+"/calls; fi\n")
	t.Setenv("PATH", m.root+"/bin:"+os.Getenv("PATH"))
	unit := func(state, command string) {
		m.put("/calls", "")
		m.put("/show", fmt.Sprintf("LoadState=loaded\nActiveState=%s\nRestrictNetworkInterfaces=~\nExecStart={ path=x ; argv[]=%s ; ignore_errors=no }\n", state, command))
	}
	calls := func(want string) {
		t.Helper()
		text, err := os.ReadFile(m.root + "/calls")
		m.must(err)
		if got := strings.Join(strings.Fields(string(text)), " "); got != want {
			t.Errorf("systemctl was told %q, want %q", got, want)
		}
	}
	tor := m.root + "/usr/bin/tor -f " + u.torrc + " --RunAsDaemon 0"

	unit("inactive", "/usr/bin/ip netns exec vpn "+tor)
	u.protect("", 1, "does not run tor directly")
	unit("inactive", tor+" --UseBridges 1 --Bridge 127.0.0.1:1")
	u.protect("", 1, "with bridges")
	calls("")

	unit("inactive", tor)
	u.protect("", 0, "Protected until", "systemctl start tor@default.service")
	calls("enable")
	dropIn, err := os.ReadFile(m.root + "/etc/systemd/system/tor@default.service.d/waterfill.conf")
	m.must(err)
	program, err := os.Executable()
	m.must(err)
	mentions(t, string(dropIn), "ExecStartPre=-+", program+" protect --instance %i --renew")

	unit("active", tor)
	u.protect("--check", 1, "is running, but not on "+u.dataDir)
	u.protect("--undo", 0)
	calls("disable clean reset-failed daemon-reload stop start")
	if left, _ := filepath.Glob(m.root + "/etc/systemd/system/*"); len(left) > 0 {
		t.Errorf("it left %q", left)
	}

	// Nothing is downloaded from outside a unit that has a network of its own.
	nobody := strings.Repeat("A", 40)
	m.put("/online", "DirAuthority none orport=1 v3ident="+nobody+" 127.0.0.1:1 "+nobody+"\nCacheDirectory "+t.TempDir()+"\n")
	unit("inactive\nPrivateNetwork=yes", m.root+"/usr/bin/tor -f "+m.root+"/online")
	if got := u.protect("--renew", 1); !strings.HasSuffix(got.stderr, "has no consensus yet\n") {
		t.Errorf("a tor was asked to fetch: %+v", got)
	}
	m.must(os.Remove(filepath.Join(u.dataDir, "waterfill-protect.json")))

	// Tor is started again, whatever fails while it is stopped.
	m.put("/etc/systemd/system/tor@default.service.d", "not a folder")
	unit("active", tor)
	u.protect("", 1, "not a directory")
	calls("stop start")
}

func TestProtectGivesUpRoot(t *testing.T) {
	requireRoot(t)
	if _, err := os.Stat("/usr/bin/tor"); err != nil {
		t.Skip("another user needs a tor that all can run")
	}
	const owner, other = 4321, 4322
	m := newMachine(t)
	m.must(os.Chmod(filepath.Dir(m.root), 0o755))
	m.must(os.Chmod(m.root, 0o755))
	t.Setenv("SECRET", "root's")
	m.put("/tor", "#!/bin/sh\necho $(id -u) $(id -G) $SECRET >>"+m.root+"/ran/as\nexec /usr/bin/tor \"$@\"\n")
	m.put("/ran/as", "")
	m.put("/torrc.d/data", "DataDirectory "+m.root+"/data # a comment\n")
	m.put("/torrc", "DisableNetwork 1\nUser root\n%include "+m.root+"/torrc.d/*\n")
	m.put("/precious/file", "untouched")
	u := m.torAt("/torrc", "/data")
	give := func(uid int, path string) {
		m.must(filepath.WalkDir(m.root+path, func(path string, _ fs.DirEntry, _ error) error { return os.Lchown(path, uid, uid) }))
	}
	m.must(os.Symlink(m.root+"/precious/file", u.dataDir+"/state.before-waterfill"))
	u.giveOwnGuards()
	give(owner, "/data")
	give(owner, "/ran")
	flags := "--tor " + m.root + "/tor"

	u.protect(flags, 0, "Protected until")
	for _, name := range u.files() {
		info, err := os.Lstat(filepath.Join(u.dataDir, name))
		m.must(err)
		if info.Sys().(*syscall.Stat_t).Uid != owner {
			t.Errorf("%s is not tor's", name)
		}
	}

	// Neither a link nor an included file of the owner's leads root anywhere.
	m.must(os.Rename(u.dataDir, u.dataDir+".real"))
	m.must(os.Symlink(m.root+"/precious", u.dataDir))
	give(owner, "/data")
	u.protect(flags, 1, "another user's")
	m.put("/torrc.d/data", "DataDirectory "+m.root+"/precious\n")
	give(owner, "/torrc.d")
	u.protect(flags, 1, "another user's")

	// Nor does one user get to act as another, or everyone as root.
	give(0, "/torrc.d")
	m.must(os.Chmod(m.root+"/torrc.d", 0o777))
	u.protect(flags, 1, "others than root can write to "+m.root+"/torrc.d")
	m.must(os.Chmod(m.root+"/torrc.d", 0o755))
	m.put("/torrc.d/data", "DataDirectory "+m.root+"/data.real\n")
	give(other, "/tor")
	u.protect(flags, 1)

	ran, err := os.ReadFile(m.root + "/ran/as")
	m.must(err)
	if len(ran) == 0 || strings.ReplaceAll(string(ran), "4321 65534\n", "") != "" {
		t.Errorf("tor ran as:\n%s", ran)
	}
	text, _ := os.ReadFile(m.root + "/precious/file")
	if entries, _ := os.ReadDir(m.root + "/precious"); string(text) != "untouched" || len(entries) != 1 {
		t.Errorf("root's files have changed: %q, %v", text, entries)
	}
}
