//go:build !unix

package atomicfile

import (
	"io/fs"
	"os"
)

// OwnLike does nothing here: a new file takes the access rights of its directory.
func OwnLike(*os.File, fs.FileInfo) error { return nil }
