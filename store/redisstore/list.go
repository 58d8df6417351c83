package redisstore

import (
	"context"

	"github.com/google/uuid"
	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// The COUNT of the SCAN command adapts to how many of the server's keys belong to the store.
const (
	firstScanCount = 64
	maxScanCount   = 4096
)

// List implements [store.Store]. To list the sessions of all identities, it uses the SCAN command on
// each primary in turn. It skips a damaged record, and reports it to [Options.Logger].
func (s *Store) List(ctx context.Context, q store.ListQuery) ([]*store.Record, string, error) {
	if q.Owner != (store.Owner{}) {
		records, err := s.listOwner(ctx, q)
		return records, "", wrapError(err)
	}

	records, next, err := s.listPage(ctx, q)
	return records, next, wrapError(err)
}

// listPage returns one page of the records of all owners, and the cursor of the next page.
//
// The listing starts over if the servers have changed. A SCAN cursor has a meaning only for the
// process that issued it, and keys may have moved to a node that has already been scanned.
func (s *Store) listPage(ctx context.Context, q store.ListQuery) ([]*store.Record, string, error) {
	cursor, err := format.DecodeCursor(q.Cursor)
	if err != nil {
		return nil, "", err
	}

	plan, err := s.planScan(ctx)
	if err != nil {
		return nil, "", err
	}

	for {
		if cursor.Servers != plan.fingerprint {
			cursor = format.Cursor{Servers: plan.fingerprint}
		}

		records, more, err := s.fillPage(ctx, plan.primaries, &cursor, max(q.Limit, 1))
		if err != nil {
			return nil, "", err
		}
		if more {
			// If the servers changed during this page, the call for the next page will notice.
			return records, cursor.Encode(), nil
		}

		// No call follows the last page, so look for a change now.
		plan, err = s.planScan(ctx)
		if err != nil {
			return nil, "", err
		}
		if plan.fingerprint == cursor.Servers {
			return records, "", nil
		}
	}
}

// fillPage reads up to limit records from the position of the cursor, and moves the cursor past
// them. It reports whether more records follow.
func (s *Store) fillPage(
	ctx context.Context, primaries []primary.Info, cursor *format.Cursor, limit int,
) (records []*store.Record, more bool, err error) {
	scanCount := int64(firstScanCount)

	for len(cursor.Owners) > 0 || cursor.Node < len(primaries) {
		if len(cursor.Owners) == 0 {
			scanCount, err = s.scan(ctx, primaries[cursor.Node].Node, cursor, scanCount)
			if err != nil {
				return nil, false, err
			}
			continue
		}

		// Once the page is full, this reads no record, but still finds out whether there is one.
		found, err := s.readPage(ctx, cursor.Owners[0], format.HexID(cursor.After), limit-len(records))
		if err != nil {
			return nil, false, err
		}
		records = append(records, found.Records...)

		// Resume is empty if the owner has no more sessions. If it is a damaged id, the rest of
		// the owner's sessions cannot be reached.
		resumeAfter, err := uuid.Parse(found.Resume)
		if err != nil {
			cursor.Owners = cursor.Owners[1:]
			cursor.After = uuid.Nil
			continue
		}

		cursor.After = resumeAfter
		if len(records) == limit {
			return records, true, nil
		}
	}
	return records, false, nil
}

// scan sends one SCAN command to a node, and adds the owners that it finds to the cursor. It returns
// the COUNT to use for the next command.
func (s *Store) scan(ctx context.Context, n primary.Node, cursor *format.Cursor, count int64) (int64, error) {
	// The function may outlive this call, so it must not read the cursor.
	position := cursor.Position
	scanNode := func(ctx context.Context, n primary.Node) (*redis.ScanCmd, error) {
		cmd := n.Scan(ctx, position, s.keys.SessionsPattern(), count)
		return cmd, cmd.Err()
	}

	reply, err := primary.CallNode(ctx, s.router, n, scanNode)
	if err != nil {
		return 0, err
	}
	keys, nextPosition := reply.Val()

	// The owners that a page does not reach travel in its cursor, which must stay short. If there
	// are too many, leave the cursor where it is and ask for fewer.
	if len(keys) > format.MaxCursorOwners && count > 1 {
		return count / 2, nil
	}

	for _, key := range keys {
		owner, ok := s.keys.OwnerOf(key)
		if ok {
			cursor.Owners = append(cursor.Owners, owner)
		}
	}

	cursor.Position = nextPosition
	if nextPosition == 0 {
		cursor.Node++
	}

	if len(keys) < format.MaxCursorOwners/4 {
		return min(2*count, maxScanCount), nil
	}
	return count, nil
}
