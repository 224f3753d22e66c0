package pathbias

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/atomicfile"
)

const (
	fileName = "pathbias.json"
	version  = 1
	maxSize  = 1 << 20
	// saveDelay is how much counting a crash may lose.
	saveDelay = 10 * time.Minute
)

// A file is described in docs/formats.md.
type file struct {
	Version int                                       `json:"version"`
	Guards  map[consensusparse.Fingerprint]fileRecord `json:"guards"`
}

type fileRecord struct {
	Build Count `json:"build"`
	Use   Count `json:"use"`
}

// Open returns the counts that are saved in dir, whose only writer the caller
// must be. Counting goes on whatever happens to the file, and onError is told:
// a file that cannot be read is left as it is, and a failed save is retried.
func Open(dir string, onError func(error)) *Book {
	b := &Book{guards: make(map[consensusparse.Fingerprint]record), onError: onError}
	path, err := filepath.Abs(filepath.Join(dir, fileName))
	if err == nil {
		err = b.load(path)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		onError(fmt.Errorf("reading %s: %w (the file is untouched: restore it, or move it away)", path, err))
		return new(Book)
	}
	atomicfile.Sweep(path)
	b.path = path
	return b
}

func (b *Book) load(path string) error {
	data, err := atomicfile.Read(path, maxSize+1)
	if err != nil {
		return err
	}
	if len(data) > maxSize {
		return fmt.Errorf("larger than %d bytes", maxSize)
	}
	// Windows editors add a byte-order mark. A later version may have any shape,
	// so its number explains more than the decoder's error.
	var f file
	err = json.Unmarshal(bytes.TrimPrefix(data, []byte("\uFEFF")), &f)
	if f.Version > version || err == nil && f.Version != version {
		return fmt.Errorf("it has version %d, and this release reads version %d", f.Version, version)
	} else if err != nil {
		return err
	}
	for guard, r := range f.Guards {
		counts := [numStages]Count{Build: r.Build, Use: r.Use}
		for _, c := range counts {
			if c.Successes < 0 || c.Successes > c.Attempts {
				return fmt.Errorf("a guard has %v successes in %v attempts", c.Successes, c.Attempts)
			}
		}
		b.guards[guard] = record{counts: counts}
	}
	return nil
}

func (b *Book) saveLater() {
	if b.path != "" && b.timer == nil {
		b.timer = time.AfterFunc(saveDelay, func() { b.save(false) })
	}
}

// Close saves what is unsaved. Later counts are kept in memory.
func (b *Book) Close() { b.save(true) }

func (b *Book) save(last bool) {
	b.writing.Lock()
	defer b.writing.Unlock()
	b.mu.Lock()
	path, timer := b.path, b.timer
	f := file{version, make(map[consensusparse.Fingerprint]fileRecord)}
	for guard, r := range b.guards {
		f.Guards[guard] = fileRecord{r.counts[Build], r.counts[Use]}
	}
	if b.timer = nil; last {
		b.path = ""
	}
	b.mu.Unlock()
	if timer == nil {
		return
	}
	timer.Stop()
	data, err := json.MarshalIndent(f, "", "\t")
	if err == nil {
		err = atomicfile.Write(path, append(data, '\n'), 0o600)
	}
	if err != nil {
		b.onError(err)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.saveLater()
	}
}
