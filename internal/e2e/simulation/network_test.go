package simulation

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

// link is one TCP connection: what it carries may be late, or never come, but is never reordered.
type link struct {
	*world
	host             *host
	server           *server
	subscribed, mute bool
	up, down         chan parcel
	ended            chan struct{}
}

type parcel struct {
	due     time.Time
	deliver func()
	text    string
}

func (w *world) dial(h *host) func(context.Context, string, string) (net.Conn, error) {
	return func(context.Context, string, string) (net.Conn, error) {
		client, far := net.Pipe()
		l := &link{world: w, host: h, up: make(chan parcel, 1<<12), down: make(chan parcel, 1<<12), ended: make(chan struct{})}
		w.locked(func() { l.server, h.links = w.primary, append(h.links, l) })
		go l.carry(l.up, func(p parcel) { w.locked(p.deliver) })
		go l.carry(l.down, func(p parcel) { _, _ = io.WriteString(far, p.text) })
		go l.read(far)
		return client, nil
	}
}

func (l *link) carry(queue chan parcel, deliver func(parcel)) {
	for {
		select {
		case <-l.ended:
			return
		case p := <-queue:
			for mute := false; !mute; time.Sleep(time.Until(p.due)) {
				l.locked(func() {
					if mute = l.mute; p.due.Before(l.host.pausedUntil) {
						p.due = l.host.pausedUntil
					}
				})
				if !mute && !time.Now().Before(p.due) {
					deliver(p)
					break
				}
			}
		}
	}
}

func (l *link) jitter() time.Duration { return l.between(50*time.Microsecond, time.Millisecond) }

// reply is called under the world's lock.
func (l *link) reply(text string) {
	due := time.Now().Add(l.jitter())
	if l.subscribed {
		due = due.Add(l.host.listensLate)
	}
	select {
	case l.down <- parcel{due: due, text: text}:
	default: // Redis drops a client whose buffer is full
		l.mute = true
	}
}

func (l *link) read(far net.Conn) {
	defer close(l.ended)
	defer l.locked(func() {
		if !l.mute && time.Now().After(l.host.pausedUntil) { // or Redis never learns of it
			l.server.drop(l)
		}
	})
	for in := bufio.NewReader(far); ; {
		args, err := readCommand(in)
		if err != nil {
			return
		}
		// go-redis holds a mutex during its handshake, and the clock stands still while anyone waits for one.
		if command := strings.ToLower(args[0]); command == "hello" || command == "client" {
			go func() { _, _ = io.WriteString(far, "-ERR unknown command\r\n") }()
			continue
		}
		l.up <- parcel{due: time.Now().Add(l.jitter()), deliver: func() { l.reply(l.execute(l, args)) }}
	}
}

func readCommand(in *bufio.Reader) (args []string, err error) {
	var count, size int
	for _, err = fmt.Fscanf(in, "*%d\n", &count); err == nil && len(args) < count; {
		if _, err = fmt.Fscanf(in, "$%d\n", &size); err == nil {
			text := make([]byte, size+len("\r\n"))
			_, err = io.ReadFull(in, text)
			args = append(args, string(text[:size]))
		}
	}
	return args, err
}
