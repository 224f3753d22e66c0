package control

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
)

const (
	cookieSize    = 32
	serverHashKey = "Tor safe cookie authentication server-to-controller hash"
	clientHashKey = "Tor safe cookie authentication controller-to-server hash"
)

// ErrNoPassword means that tor would take a password, and nothing else that we have.
var ErrNoPassword = errors.New("tor wants the password of its HashedControlPassword, and none was given")

const joinTheGroup = "run as tor's user, or as a member of its group (on Debian, debian-tor)"

// Authenticate logs in with the best method that tor offers: none, the
// password if one is given, safe cookie, or cookie.
func (c *Conn) Authenticate(ctx context.Context, password string) error {
	proof, err := c.proof(ctx, password)
	if err == nil {
		_, err = c.Do(ctx, strings.TrimSpace("AUTHENTICATE "+proof))
	}
	if Refused(err, CodeBadAuth) && password != "" && proof == hex.EncodeToString([]byte(password)) {
		err = fmt.Errorf("the password is wrong: give the one that was hashed, not the hash in the torrc (%w)", err)
	}
	if err != nil {
		return fmt.Errorf("authenticate to tor: %w", err)
	}
	return nil
}

func (c *Conn) proof(ctx context.Context, password string) (string, error) {
	reply, err := c.Do(ctx, "PROTOCOLINFO 1")
	if err != nil {
		return "", err
	}
	var auth map[string]string
	for _, line := range reply.Lines {
		if rest, ok := strings.CutPrefix(line.Text, "AUTH "); ok {
			if auth, err = ParseFields(rest); err != nil {
				return "", err
			}
		}
	}
	offers := func(method string) bool { return slices.Contains(strings.Split(auth["METHODS"], ","), method) }
	switch {
	case offers("NULL"):
		return "", nil
	case offers("HASHEDPASSWORD") && password != "":
		// In hex, no byte of the password needs escaping.
		return hex.EncodeToString([]byte(password)), nil
	case offers("SAFECOOKIE"), offers("COOKIE"):
		cookie, err := readCookie(auth["COOKIEFILE"])
		switch {
		case err == nil:
		case offers("HASHEDPASSWORD"):
			return "", fmt.Errorf("%w; without it, %w", explainCookie(err), ErrNoPassword)
		default:
			return "", explainCookie(err)
		}
		if offers("SAFECOOKIE") {
			return c.challenge(ctx, cookie)
		}
		return hex.EncodeToString(cookie), nil
	case offers("HASHEDPASSWORD"):
		return "", ErrNoPassword
	}
	return "", fmt.Errorf("no known method among %q", auth["METHODS"])
}

func explainCookie(err error) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; %s with CookieAuthFileGroupReadable 1 in its torrc", err, joinTheGroup)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; a tor on another machine or in a container needs a HashedControlPassword", err)
	}
	return err
}

// readCookie insists on the size, since the peer names the file and is not
// yet known to be tor.
func readCookie(path string) ([]byte, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("read the cookie: %w", err)
	}
	if !info.Mode().IsRegular() || info.Size() != cookieSize {
		return nil, fmt.Errorf("%q is not a cookie file of %d bytes", path, cookieSize)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the cookie: %w", err)
	}
	defer f.Close()
	cookie := make([]byte, cookieSize)
	if _, err := io.ReadFull(f, cookie); err != nil {
		return nil, fmt.Errorf("read the cookie %q: %w", path, err)
	}
	return cookie, nil
}

// challenge makes tor prove that it knows the cookie, and returns our proof.
func (c *Conn) challenge(ctx context.Context, cookie []byte) (string, error) {
	nonce := make([]byte, 32)
	rand.Read(nonce)
	reply, err := c.Do(ctx, "AUTHCHALLENGE SAFECOOKIE "+hex.EncodeToString(nonce))
	if err != nil {
		return "", err
	}
	fields, err := ParseFields(reply.Lines[0].Text)
	if err != nil {
		return "", err
	}
	serverHash, err1 := hex.DecodeString(fields["SERVERHASH"])
	serverNonce, err2 := hex.DecodeString(fields["SERVERNONCE"])
	message := slices.Concat(cookie, nonce, serverNonce)
	if err1 != nil || err2 != nil || !hmac.Equal(serverHash, mac(serverHashKey, message)) {
		return "", errors.New("the control port does not know the cookie that it named")
	}
	return hex.EncodeToString(mac(clientHashKey, message)), nil
}

func mac(key string, message []byte) []byte {
	h := hmac.New(sha256.New, []byte(key))
	h.Write(message)
	return h.Sum(nil)
}
