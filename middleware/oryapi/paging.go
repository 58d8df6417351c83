package oryapi

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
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

// pageSize also reads per_page, which is Kratos's older name for it.
func pageSize(r *http.Request) (int, error) {
	for _, name := range []string{"page_size", "per_page"} {
		if text := r.URL.Query().Get(name); text != "" {
			size, err := strconv.Atoi(text)
			if err != nil || size < 1 {
				return 0, badRequest("The " + name + " parameter is not a positive whole number.")
			}
			return min(size, maxPageSize), nil
		}
	}
	return defaultPageSize, nil
}

// pagesToSkip reads Kratos's older page parameter. There, 0 and 1 are both the first page.
func pagesToSkip(r *http.Request) (int, error) {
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

func (a api) writePage(w http.ResponseWriter, r *http.Request, page []*store.Session, size int, nextToken string) error {
	if nextToken != "" {
		query := r.URL.Query()
		query.Set("page_size", strconv.Itoa(size))
		query.Set("page_token", nextToken)
		query.Del("page")
		query.Del("per_page")
		w.Header().Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, a.Site.Public(requestedPath(r)), query.Encode()))
	}
	body := make([]*store.Session, len(page)) // an empty page is [], never null
	for i, s := range page {
		body[i] = forOry(s)
	}
	return writeJSON(w, body)
}

func newestFirst(a, b *store.Session) int {
	return cmp.Or(b.IssuedAt.Compare(a.IssuedAt), bytes.Compare(a.ID[:], b.ID[:]))
}

// writeNewestFirst pages one identity's sessions. The token names the last session
// sent, not its position, so sessions that come and go shift nothing.
func (a api) writeNewestFirst(w http.ResponseWriter, r *http.Request, sessions []*store.Session) error {
	size, sizeErr := pageSize(r)
	skip, skipErr := pagesToSkip(r)
	if err := errors.Join(sizeErr, skipErr); err != nil {
		return err
	}
	w.Header().Set("X-Total-Count", strconv.Itoa(len(sessions)))
	if token := r.URL.Query().Get("page_token"); token != "" {
		last, err := decodePlace(token)
		if err != nil {
			return err
		}
		sessions = slices.DeleteFunc(sessions, func(s *store.Session) bool { return newestFirst(s, last) <= 0 })
	}
	slices.SortFunc(sessions, newestFirst)
	sessions = sessions[min(min(skip, len(sessions))*size, len(sessions)):]
	if len(sessions) <= size {
		return a.writePage(w, r, sessions, size, "")
	}
	last := sessions[size-1]
	place, err := last.IssuedAt.UTC().AppendBinary(last.ID[:])
	if err != nil {
		return err
	}
	return a.writePage(w, r, sessions[:size], size, base64.RawURLEncoding.EncodeToString(place))
}

func decodePlace(token string) (*store.Session, error) {
	var s store.Session
	raw, err := base64.RawURLEncoding.DecodeString(token)
	if err != nil || s.IssuedAt.UnmarshalBinary(raw[copy(s.ID[:], raw):]) != nil {
		return nil, errBadPageToken
	}
	return &s, nil
}
