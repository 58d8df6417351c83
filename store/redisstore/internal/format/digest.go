package format

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/sessiongate/sessiongate/store/internal/record"
)

const (
	// idsPerBucket is the average number of sessions in a bucket of a new Digest. A Digest is replaced
	// when that average has become larger or smaller by more than maxDrift times.
	idsPerBucket = 32
	maxDrift     = 4

	// bucketSize is the length of a stored bucket.
	bucketSize = 16
)

// A Digest sums up an identity's revoked sessions in about half a byte each. Given only the ids of all
// sessions, it tells which of them need not be read again. That makes it cheap to rebuild the open list
// each time that an older release has deleted it.
//
// Each id has a bucket and a fingerprint, which both come from its SHA-256. A bucket keeps the sum of the
// fingerprints of its revoked sessions. If all the ids in a bucket add up to that sum, they are those
// same sessions.
//
// The stored form is the format version, the sum and the expiry of each bucket (8 bytes each), and a
// checksum.
type Digest []bucket

type bucket struct {
	sum uint64

	// expires is the earliest time at which one of the sessions may be forgotten, in Unix milliseconds.
	// From then on, an import could bring a live session that has the same id.
	expires int64
}

// A RevokedSession is what a [Digest] is told of a session.
type RevokedSession struct {
	ID        string // in hex
	KeepUntil time.Time
}

// DecodeDigest reads the result of [Digest.Encode] for an identity that has this many sessions. If the
// stored digest is missing, damaged or of an unsuitable size, it returns an empty one.
func DecodeDigest(stored string, sessions int) Digest {
	wanted := sessions/idsPerBucket + 1
	size := (len(stored) - 1 - record.ChecksumSize) / bucketSize

	raw := []byte(stored)
	isSuitable := size*maxDrift >= wanted && size <= wanted*maxDrift
	if !isSuitable || raw[0] != formatVersion || !record.ChecksumHolds(raw) {
		return make(Digest, wanted)
	}

	d := make(Digest, size)
	for i := range d {
		at := raw[1+i*bucketSize:]
		d[i].sum = binary.BigEndian.Uint64(at)
		d[i].expires = int64(binary.BigEndian.Uint64(at[bucketSize/2:]))
	}
	return d
}

// Encode returns the stored form of the digest.
func (d Digest) Encode() []byte {
	raw := []byte{formatVersion}
	for _, b := range d {
		raw = binary.BigEndian.AppendUint64(raw, b.sum)
		raw = binary.BigEndian.AppendUint64(raw, uint64(b.expires))
	}
	return record.AppendChecksum(raw, 0)
}

// TakeUncertain takes the ids of all sessions, and returns those that the digest does not show to be
// revoked. It empties their buckets, so the caller must [Digest.Add] the revoked ones among them.
// The time must be by Redis's clock, and no earlier than when the ids were read.
func (d Digest) TakeUncertain(ids []string, now time.Time) []string {
	places := make([]int, len(ids))
	sums := make([]uint64, len(d))
	for i, id := range ids {
		place, fingerprint := d.locate(id)
		places[i] = place
		sums[place] += fingerprint
	}

	for place, b := range d {
		if b.sum != sums[place] || b.expires <= now.UnixMilli() {
			d[place] = bucket{}
		}
	}

	var uncertain []string
	for i, id := range ids {
		if d[places[i]] == (bucket{}) {
			uncertain = append(uncertain, id)
		}
	}
	return uncertain
}

// Add puts a revoked session into its bucket.
func (d Digest) Add(session RevokedSession) {
	place, fingerprint := d.locate(session.ID)
	b := &d[place]

	expires := session.KeepUntil.UnixMilli()
	if *b == (bucket{}) || expires < b.expires {
		b.expires = expires
	}
	b.sum += fingerprint
}

func (d Digest) locate(id string) (place int, fingerprint uint64) {
	hash := sha256.Sum256([]byte(id))
	place = int(binary.BigEndian.Uint64(hash[:]) % uint64(len(d)))
	return place, binary.BigEndian.Uint64(hash[8:])
}
