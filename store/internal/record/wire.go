package record

import (
	"encoding/binary"
	"time"
	"unsafe"
)

// A Writer builds the contents of a record's section, or of a cursor, from varints and
// length-prefixed strings. A [Reader] reads them back in the same order.
type Writer []byte

// Number appends n as a varint.
func (w *Writer) Number(n int64) {
	*w = binary.AppendVarint(*w, n)
}

// flag appends the number 1 for true, and 0 for false.
func (w *Writer) flag(set bool) {
	if set {
		w.Number(1)
	} else {
		w.Number(0)
	}
}

// Text appends the length of s, and then s itself.
func (w *Writer) Text(s string) {
	w.Number(int64(len(s)))
	*w = append(*w, s...)
}

// time appends t together with the offset of its zone, so that an imported time is later printed
// as it was given.
func (w *Writer) time(t time.Time) {
	_, offset := t.Zone()
	w.Number(t.Unix())
	w.Number(int64(t.Nanosecond()))
	w.Number(int64(offset))
}

// A Reader reads what a [Writer] has written. Its methods return no errors. Once it has met
// malformed input they return zero values, so the caller must check [Reader.Finished] at the end.
type Reader struct {
	// Rest is the input that has not been read yet.
	Rest string

	failed bool
}

// Finished reports whether all of the input has been read, and none of it was malformed.
func (r *Reader) Finished() bool {
	return !r.failed && r.Rest == ""
}

// fail notes that the input is malformed. It discards the rest, so that later reads fail too.
func (r *Reader) fail() {
	r.failed = true
	r.Rest = ""
}

// Number reads a varint.
func (r *Reader) Number() int64 {
	n, size := binary.Varint(readOnlyBytes(r.Rest))
	if size <= 0 {
		r.fail()
		return 0
	}

	r.Rest = r.Rest[size:]
	return n
}

func (r *Reader) flag() bool {
	return r.Number() != 0
}

// length reads the length of a string or a list. Each element takes at least one byte, so a length
// that exceeds the rest of the input is malformed.
func (r *Reader) length() int {
	n := r.Number()
	if n < 0 || n > int64(len(r.Rest)) {
		r.fail()
		return 0
	}
	return int(n)
}

// Text reads a string. The result shares its memory with the input.
func (r *Reader) Text() string {
	n := r.length()
	s := r.Rest[:n]
	r.Rest = r.Rest[n:]
	return s
}

func (r *Reader) time() time.Time {
	seconds := r.Number()
	nanoseconds := r.Number()
	offset := r.Number()

	t := time.Unix(seconds, nanoseconds).UTC()
	if offset != 0 {
		return t.In(time.FixedZone("", int(offset)))
	}
	return t
}

// ReadList reads the length of a list, and then calls read to fill in each of its elements. It
// returns nil for an empty list.
func ReadList[T any](r *Reader, read func(*T)) []T {
	n := r.length()
	if n == 0 {
		return nil
	}

	list := make([]T, n)
	for i := range list {
		read(&list[i])
	}
	return list
}

// readOnlyBytes returns the bytes of s without copying them. Nothing may write to the result.
func readOnlyBytes(s string) []byte {
	return unsafe.Slice(unsafe.StringData(s), len(s))
}

// CeilMillis returns t in Unix milliseconds, or zero for a time before 1970. It rounds up, so that
// a script never concludes too early that the time has come.
func CeilMillis(t time.Time) uint64 {
	millis := t.Add(time.Millisecond - time.Nanosecond).UnixMilli()
	return uint64(max(0, millis))
}
