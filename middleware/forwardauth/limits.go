package forwardauth

import (
	"errors"
	"net/http"
	"slices"
)

// These limits bound the work that one request can cause in Routes. The mux and its middleware run
// once for each variant, and each run copies the variant several times.
const (
	maxPathBytes    = 16 << 10
	maxVariants     = 64
	maxVariantBytes = 256 << 10 // for all the variants of a path together, when they are escaped
)

var (
	errPathTooLong     = errors.New("the path is longer than 16 KiB")
	errTooManyVariants = errors.New("servers could read the path in more than 64 ways")
	errVariantsTooLong = errors.New("the ways in which servers could read the path add up to more than 256 KiB")
)

// A variantSet holds the distinct variants of one path, and keeps them within the limits.
type variantSet struct {
	list  []pathVariant
	bytes int
}

// add appends variant to the list, unless it is there already. It fails if that exceeds a limit.
func (s *variantSet) add(variant pathVariant) error {
	if slices.Contains(s.list, variant) {
		return nil
	}
	if len(s.list) == maxVariants {
		return errTooManyVariants
	}

	s.list = append(s.list, variant)
	return s.countBytes(variant.escapedLength())
}

// countBytes records that the mux handles n more bytes. It fails if that exceeds the limit.
func (s *variantSet) countBytes(n int) error {
	s.bytes += n
	if s.bytes > maxVariantBytes {
		return errVariantsTooLong
	}
	return nil
}

// refusePath refuses a request because of err, which says what is wrong with its path.
func (a *answer) refusePath(err error) {
	status := http.StatusBadRequest
	if errors.Is(err, errPathTooLong) || errors.Is(err, errVariantsTooLong) {
		status = http.StatusRequestURITooLong
	}
	a.refuse(status, err.Error())
}
