package guesses

import (
	"encoding/base64"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// The text of a known browser's cookie is a list of words with spaces between them. The first word is
// the browser's id. Each mark then takes two words:
//
//	accountHash.release3Hash.owner.generation.expiry release3Hash
//
// Release 3 understands only the second word, and keeps the first as if it were one more hash. When it
// cuts the list short, it cuts from the end, so the second word never outlasts the first.

// A mark says that a browser has got one secret right.
type mark struct {
	// accountHash stands for the secret. It is empty if release 3 made the mark.
	accountHash string

	// release3Hash is what release 3 knows the secret by.
	release3Hash string

	// owner is the identity whose secret it was, and generation is that of its note at the time.
	owner      store.Owner
	generation string

	expiresAt time.Time
}

func (m mark) isFromRelease3() bool {
	return m.accountHash == ""
}

func (m mark) hasExpired() bool {
	return !time.Now().Before(m.expiresAt)
}

func (b KnownBrowser) format() string {
	words := []string{b.id}
	for _, m := range b.marks {
		fields := []string{
			m.accountHash,
			m.release3Hash,
			base64.RawURLEncoding.EncodeToString(m.owner[:]),
			m.generation,
			strconv.FormatInt(m.expiresAt.Unix(), 10),
		}
		words = append(words, strings.Join(fields, "."), m.release3Hash)
	}
	return strings.Join(words, " ")
}

// parseBrowser reads the text of a cookie that expires at the given time.
func parseBrowser(text string, cookieExpiresAt time.Time) KnownBrowser {
	words := strings.Fields(text)
	if len(words) == 0 {
		return KnownBrowser{}
	}

	browser := KnownBrowser{id: words[0]}
	var bareHashes []string
	for _, word := range words[1:] {
		if !strings.Contains(word, ".") {
			bareHashes = append(bareHashes, word)
			continue
		}
		if m, ok := parseMark(word); ok {
			browser.marks = append(browser.marks, m)
		}
	}

	// A hash that belongs to no mark was written by release 3. It lasts as long as this cookie would.
	for _, hash := range bareHashes {
		hasMark := slices.ContainsFunc(browser.marks, func(m mark) bool { return m.release3Hash == hash })
		if !hasMark {
			browser.marks = append(browser.marks, mark{release3Hash: hash, expiresAt: cookieExpiresAt})
		}
	}
	return browser
}

// parseMark reads the first word of a mark. It ignores any fields that a later release has appended.
func parseMark(word string) (mark, bool) {
	fields := strings.Split(word, ".")
	if len(fields) < 5 {
		return mark{}, false
	}

	owner, err := base64.RawURLEncoding.DecodeString(fields[2])
	if err != nil || len(owner) != len(store.Owner{}) {
		return mark{}, false
	}
	expiry, err := strconv.ParseInt(fields[4], 10, 64)
	if err != nil {
		return mark{}, false
	}

	return mark{
		accountHash:  fields[0],
		release3Hash: fields[1],
		owner:        store.Owner(owner),
		generation:   fields[3],
		expiresAt:    time.Unix(expiry, 0),
	}, true
}
