package oryapi

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/sessiongate/sessiongate/store"
)

const (
	defaultPageSize = 250
	maxPageSize     = 1000
)

var errBadPageToken = badRequest("The page_token parameter is not one that this endpoint issued.")

// parsePageSize reads the parameter page_size, or else per_page, which is Kratos's older name for
// it. A size above maxPageSize is reduced to that.
func parsePageSize(r *http.Request) (int, error) {
	query := r.URL.Query()
	for _, name := range []string{"page_size", "per_page"} {
		text := query.Get(name)
		if text == "" {
			continue
		}

		size, err := strconv.Atoi(text)
		if err != nil || size < 1 {
			return 0, badRequest("The " + name + " parameter is not a positive whole number.")
		}
		return min(size, maxPageSize), nil
	}
	return defaultPageSize, nil
}

// parsePagesToSkip reads Kratos's older page parameter, which is ignored if there is a page_token.
// As in Kratos, both 0 and 1 mean the first page.
func parsePagesToSkip(r *http.Request) (int, error) {
	query := r.URL.Query()
	if query.Get("page") == "" || query.Get("page_token") != "" {
		return 0, nil
	}

	page, err := strconv.Atoi(query.Get("page"))
	if err != nil || page < 0 {
		return 0, badRequest("The page parameter is not a whole number.")
	}
	return max(page-1, 0), nil
}

// writePage sends a list of sessions, which it may modify. If nextToken is not empty, it also
// sends a Link header for the next page of the given size.
func (a api) writePage(
	w http.ResponseWriter,
	r *http.Request,
	page []*store.Session,
	size int,
	nextToken string,
) error {
	if nextToken != "" {
		w.Header().Set("Link", a.nextLink(r, size, nextToken))
	}

	// An empty page must be sent as [], not as null.
	if page == nil {
		page = []*store.Session{}
	}
	for _, session := range page {
		fillIdentityState(session)
	}
	return writeJSON(w, page)
}

// nextLink returns a Link header that repeats the request r for another page.
func (a api) nextLink(r *http.Request, size int, pageToken string) string {
	query := r.URL.Query()
	query.Set("page_size", strconv.Itoa(size))
	query.Set("page_token", pageToken)
	query.Del("page")
	query.Del("per_page")

	path := a.parts.Site.Public(requestedPath(r))
	return fmt.Sprintf(`<%s?%s>; rel="next"`, path, query.Encode())
}

// writeNewestFirst sorts the sessions of one identity, and sends the page of them that r asks for.
func (a api) writeNewestFirst(w http.ResponseWriter, r *http.Request, sessions []*store.Session) error {
	size, err := parsePageSize(r)
	if err != nil {
		return err
	}
	skip, err := parsePagesToSkip(r)
	if err != nil {
		return err
	}

	w.Header().Set("X-Total-Count", strconv.Itoa(len(sessions)))

	if pageToken := r.URL.Query().Get("page_token"); pageToken != "" {
		lastSent, err := decodePageToken(pageToken)
		if err != nil {
			return err
		}
		sessions = slices.DeleteFunc(sessions, func(s *store.Session) bool {
			return newestFirst(s, lastSent) <= 0
		})
	}
	slices.SortFunc(sessions, newestFirst)

	// Limit skip before multiplying, so that a huge page number cannot overflow.
	skip = min(skip, len(sessions))
	start := min(skip*size, len(sessions))
	sessions = sessions[start:]
	if len(sessions) <= size {
		return a.writePage(w, r, sessions, size, "")
	}

	nextToken, err := encodePageToken(sessions[size-1])
	if err != nil {
		return err
	}
	return a.writePage(w, r, sessions[:size], size, nextToken)
}

// newestFirst orders sessions by the time of their issue, and breaks ties by id.
func newestFirst(a, b *store.Session) int {
	return cmp.Or(b.IssuedAt.Compare(a.IssuedAt), bytes.Compare(a.ID[:], b.ID[:]))
}

// encodePageToken returns the token of the page that follows lastSent. The token holds that
// session's id and time of issue. Unlike an offset, they stay right when sessions come and go.
func encodePageToken(lastSent *store.Session) (string, error) {
	issuedAt, err := lastSent.IssuedAt.UTC().MarshalBinary()
	if err != nil {
		return "", err
	}
	return base64.RawURLEncoding.EncodeToString(slices.Concat(lastSent.ID[:], issuedAt)), nil
}

// decodePageToken reverses encodePageToken. The result has only the fields that newestFirst reads.
func decodePageToken(pageToken string) (*store.Session, error) {
	raw, err := base64.RawURLEncoding.DecodeString(pageToken)
	if err != nil {
		return nil, errBadPageToken
	}

	// If raw is too short for an id, no bytes are left for the time, and that is an error.
	var lastSent store.Session
	n := copy(lastSent.ID[:], raw)
	if err := lastSent.IssuedAt.UnmarshalBinary(raw[n:]); err != nil {
		return nil, errBadPageToken
	}
	return &lastSent, nil
}
