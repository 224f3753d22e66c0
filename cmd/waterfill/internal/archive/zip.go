package archive

import (
	"archive/zip"
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

var isZip = magic("PK\x03\x04", "PK\x05\x06")

// unzipStream sets a zip archive aside first, since its list of members is at its end.
func (w *walker) unzipStream(r io.Reader, name string, layers int) error {
	var copied spool
	defer copied.clear()
	for buf := make([]byte, bufferSize); ; {
		n, err := fill(r, buf)
		if _, spoolErr := copied.add(buf[:n]); spoolErr != nil {
			err = spoolErr
		}
		switch {
		case copied.size() > w.file:
			return fmt.Errorf("%s: larger than the limit of %s", name, size(w.file))
		case errors.Is(err, io.EOF):
			return w.unzip(&copied, copied.size(), name, layers)
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		}
	}
}

func (w *walker) unzip(r io.ReaderAt, size int64, name string, layers int) error {
	archive, err := zip.NewReader(r, size)
	if errors.Is(err, zip.ErrFormat) {
		return fmt.Errorf("%s: the zip data is cut off or damaged", name)
	} else if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // nothing is unpacked
		return fmt.Errorf("%s: %w", name, formatError("zip", err))
	}
	buffer := bufio.NewReaderSize(nil, bufferSize)
	for _, f := range archive.File {
		if !f.Mode().IsRegular() || skipsMember(f.Name) || slices.Contains(strings.Split(f.Name, "/"), "__MACOSX") {
			continue
		}
		if err := w.ctx.Err(); err != nil {
			return err
		}
		where := member(name, f.Name)
		err := w.attempt(where, func() error {
			content, err := openMember(f)
			if err != nil {
				return fmt.Errorf("%s: %w", where.name, err)
			}
			defer content.Close()
			buffer.Reset(&decompressor{content, "zip", &w.expansion})
			return w.peel(buffer, where, layers)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func openMember(f *zip.File) (io.ReadCloser, error) {
	const encrypted = 1
	if f.Flags&encrypted != 0 {
		return nil, errors.New("it is encrypted: unpack it first")
	}
	content, err := f.Open()
	if errors.Is(err, zip.ErrAlgorithm) {
		return nil, fmt.Errorf("zip's method %d is not read: unpack it first", f.Method)
	}
	return content, err
}
