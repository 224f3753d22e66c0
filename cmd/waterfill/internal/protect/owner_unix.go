//go:build unix

package protect

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/waterfill/waterfill/internal/torproc"
)

// runAsOwner has root's worker run as the one user who controls a tor's files. So
// whatever a link, a torrc or a program of that user's makes it do, the user could do anyway.
func runAsOwner(worker *exec.Cmd, t Tor) error {
	// In a session of its own, it cannot type into our terminal.
	worker.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if os.Geteuid() != 0 {
		return nil
	}
	c, err := ownershipOf(t)
	if err != nil {
		return err
	}
	uids := slices.Sorted(maps.Keys(c.users))
	switch {
	case len(uids) == 0:
		return c.checkOnlyRoot()
	case len(uids) > 1:
		return fmt.Errorf("%s, and %s; root will not let one user act as the other. Run this as the owner of tor's data directory, with \"sudo -u\"",
			c.describe(uids[0]), c.describe(uids[1]))
	}
	credential, home := identity(uids[0])
	worker.SysProcAttr.Credential = credential
	// That user can read the worker's environment, so it gets none of root's.
	worker.Env = []string{"PATH=/usr/local/bin:/usr/bin:/bin", "HOME=" + home, torproc.PrivateOnlyEnv + "=" + os.Getenv(torproc.PrivateOnlyEnv)}
	return nil
}

// identity returns a user's groups and home directory.
func identity(uid uint32) (c *syscall.Credential, home string) {
	const nogroup = 65534
	c = &syscall.Credential{Uid: uid, Gid: nogroup}
	account, err := user.LookupId(fmt.Sprint(uid))
	if err != nil {
		return c, "/" // as for a container's files
	}
	if gid, ok := parseID(account.Gid); ok {
		c.Gid = gid
	}
	groups, _ := account.GroupIds() // fewer groups do no harm
	for _, group := range groups {
		if gid, ok := parseID(group); ok {
			c.Groups = append(c.Groups, gid)
		}
	}
	return c, account.HomeDir
}

func parseID(text string) (uint32, bool) {
	id, err := strconv.ParseUint(text, 10, 32)
	return uint32(id), err == nil
}

// ownershipOf finds out who controls a tor's files, without running anything.
func ownershipOf(t Tor) (*ownership, error) {
	c := new(ownership)
	// Systemd has root run Debian's tor on these very files, whoever can edit them.
	files := c
	if t.Instance != "" {
		files = new(ownership)
	}
	files.add(t.Binary)
	guess := guessOptions(t, func(path string) bool {
		files.add(path)
		return len(c.users) == 0
	})
	for _, dir := range []string{guess.dataDir, guess.cacheDir} {
		if dir != "" {
			c.add(dir)
		}
	}
	if guess.user != "" {
		if account, err := user.Lookup(guess.user); err == nil {
			uid, _ := parseID(account.Uid)
			c.addUser(uid, "the tor, by its option User")
		}
	}
	return c, errors.Join(c.err, files.err)
}

// checkOnlyRootControls fails if anyone but root could change what the paths lead to.
func checkOnlyRootControls(paths ...string) error {
	c := new(ownership)
	for _, path := range paths {
		c.add(path)
	}
	return c.checkOnlyRoot()
}

// An ownership records who, other than root, could change what some paths lead to.
type ownership struct {
	users  map[uint32]string // for each user, one thing that is theirs
	shared string            // a file or folder that a group or everyone can write to
	err    error
}

func (c *ownership) addUser(uid uint32, what string) {
	if c.users == nil {
		c.users = map[uint32]string{}
	}
	if uid != 0 && c.users[uid] == "" {
		c.users[uid] = what
	}
}

// add follows a path one name at a time, through links, for as far as it exists.
func (c *ownership) add(path string) {
	const maxLinks = 40 // as in Linux
	if !filepath.IsAbs(path) {
		dir, err := os.Getwd()
		c.err = errors.Join(c.err, err)
		path = dir + "/" + path
	}
	at, names := "/", strings.Split(path, "/")
	for links := 0; len(names) > 0; {
		next := filepath.Join(at, names[0])
		names = names[1:]
		info, err := os.Lstat(next)
		if err != nil {
			return
		}
		stat := info.Sys().(*syscall.Stat_t)
		c.addUser(stat.Uid, next)
		if info.Mode()&fs.ModeSymlink == 0 {
			// In a sticky folder, such as /tmp, others can add files but not replace ours.
			writable := info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && stat.Gid != 0
			if writable && (info.Mode()&fs.ModeSticky == 0 || len(names) == 0) {
				c.shared = next
			}
			at = next
			continue
		}
		target, err := os.Readlink(next)
		links++
		if err != nil || links > maxLinks {
			c.err = errors.Join(c.err, fmt.Errorf("cannot follow the link %s", next))
			return
		}
		if filepath.IsAbs(target) {
			at = "/"
		}
		names = append(strings.Split(target, "/"), names...)
	}
}

func (c *ownership) checkOnlyRoot() error {
	switch uids := slices.Sorted(maps.Keys(c.users)); {
	case len(uids) > 0:
		return fmt.Errorf("%s, so root must not rely on it", c.describe(uids[0]))
	case c.shared != "":
		return fmt.Errorf("others than root can write to %s, so root must not rely on it", c.shared)
	}
	return c.err
}

func (c *ownership) describe(uid uint32) string {
	name := fmt.Sprint(uid)
	if account, err := user.LookupId(name); err == nil {
		name = account.Username
	}
	return fmt.Sprintf("the user %s controls %s", name, c.users[uid])
}
