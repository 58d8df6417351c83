package simulation

import (
	"crypto/rand"
	"fmt"
	"strings"
	"time"
)

// server is as much of Redis as a store needs to add, find and revoke sessions. The world's
// lock guards it.
type server struct {
	replicationID string
	subscribers   map[string]map[*link]bool
	calls         map[string]int
}

func newServer() *server {
	return &server{rand.Text(), map[string]map[*link]bool{}, map[string]int{}}
}

func bulk(text string) string { return fmt.Sprintf("$%d\r\n%s\r\n", len(text), text) }

func number(n int) string { return fmt.Sprintf(":%d\r\n", n) }

func array(items ...string) string {
	return fmt.Sprintf("*%d\r\n", len(items)) + strings.Join(items, "")
}

const readOnly = "-READONLY You can't write against a read only replica.\r\n"

// publish reaches the replica's subscribers too, but later.
func (w *world) publish(s *server, channel, message string) string {
	s.calls["publish"]++
	for _, other := range w.servers {
		for l := range other.subscribers[channel] {
			if delivery := array(bulk("message"), bulk(channel), bulk(message)); other == s {
				l.reply(delivery)
			} else if s == w.primary {
				time.AfterFunc(300*time.Millisecond, func() { w.locked(func() { l.reply(delivery) }) })
			}
		}
	}
	return number(len(s.subscribers[channel]))
}

func (w *world) execute(l *link, args []string) string {
	l.host.commands++
	s, command := l.server, strings.ToLower(args[0])
	switch command {
	case "subscribe":
		return s.subscribe(l, args[1])
	case "publish":
		return w.publish(s, args[1], args[2])
	case "pubsub":
		var counts []string
		for _, channel := range args[2:] {
			counts = append(counts, bulk(channel), number(len(s.subscribers[channel])))
		}
		return array(counts...)
	case "info":
		info := "# Replication\r\nmaster_replid:" + s.replicationID + "\r\n"
		for name, calls := range s.calls {
			info += fmt.Sprintf("cmdstat_%s:calls=%d\r\n", name, calls)
		}
		return bulk(info)
	case "time":
		return array(bulk(fmt.Sprint(time.Now().Unix())), bulk("0"))
	case "hrandfield":
		return array()
	case "hget":
		if record, ok := w.records[args[2][1:]]; ok {
			return bulk(record)
		}
		return "$-1\r\n"
	}
	switch {
	case s != w.primary:
		return readOnly
	case command == "evalsha":
		return w.apply(s, args[4:])
	}
	return number(0) // SET of a pointer, and the commands that only check the server
}

func (s *server) subscribe(l *link, channel string) string {
	if l.host.isOld && strings.HasSuffix(channel, ":roll") { // today's code then does just what release 2 does
		return "-NOPERM no such channel\r\n"
	}
	if s.calls["subscribe"]++; s.subscribers[channel] == nil {
		s.subscribers[channel] = map[*link]bool{}
	}
	s.subscribers[channel][l], l.subscribed = true, true
	return array(bulk("subscribe"), bulk(channel), number(1))
}

func (s *server) drop(l *link) {
	for _, links := range s.subscribers {
		delete(links, l)
	}
}

// apply stands for the write script. Both servers have every record, so no revoke is lost.
func (w *world) apply(s *server, pairs []string) string {
	args := map[string]string{}
	for i := 0; i < len(pairs); i += 2 {
		args[pairs[i]] = pairs[i+1]
	}
	if args["put"] == "add" {
		w.records[args["token"]] = args["record"]
		return array(bulk("done"), bulk(""), bulk(""))
	}
	w.publish(s, args["channel"], args["message"])
	if record, ok := w.records[args["revoke"]]; ok {
		w.records[args["revoke"]] = record[:1] + "R" + record[2:]
	}
	return array(bulk("published"), bulk(""), bulk(""))
}

// failOver leaves connections where they are.
func (w *world) failOver() {
	w.locked(func() {
		if w.primary == w.servers[0] {
			w.primary = w.servers[1]
		} else {
			w.primary = w.servers[0]
		}
		id := rand.Text()
		w.servers[0].replicationID, w.servers[1].replicationID = id, id
	})
}
