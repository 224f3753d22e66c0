//go:build unix

package torproc

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// otherUID returns the owner of a directory, if there is one and it is not us.
func otherUID(dir string) (uid int, other bool) {
	info, err := os.Stat(dir)
	if err != nil {
		return 0, false
	}
	uid = int(info.Sys().(*syscall.Stat_t).Uid)
	return uid, uid != os.Geteuid()
}

// OtherOwner returns the name of the user who owns a directory, if that is not us and has one.
func OtherOwner(dir string) string {
	uid, other := otherUID(dir)
	if !other {
		return ""
	}
	owner, err := user.LookupId(strconv.Itoa(uid))
	if err != nil {
		return ""
	}
	return owner.Username
}

// GiveTo makes a data directory of root's usable by a tor whose option User has the given
// value. That user gets the directory, and others may then pass through the one above it.
func GiveTo(name, dir string) error {
	if _, other := otherUID(dir); other || name == "" || os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup(name)
	if err != nil {
		return fmt.Errorf("tor's option User: %w", err)
	}
	uid, uidErr := strconv.Atoi(account.Uid)
	gid, gidErr := strconv.Atoi(account.Gid)
	parent := filepath.Dir(dir)
	above, err := os.Stat(parent)
	if err := errors.Join(uidErr, gidErr, err); err != nil {
		return err
	}
	// Whoever owns the one above could put a link in the directory's place.
	if _, other := otherUID(parent); other {
		return os.Lchown(dir, uid, gid)
	}
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		err = errors.Join(err, os.Lchown(filepath.Join(dir, e.Name()), uid, gid))
	}
	return errors.Join(err, os.Lchown(dir, uid, gid), os.Chmod(parent, above.Mode()|0o001))
}
