package login_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func TestOneBrowserIsSentOneCodeIn30Seconds(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		browser, first := a.ask("alice")

		a.AskForCode("", "alice", browser).Want(303)
		a.AskForCode("", "bob", browser).Want(429).WantHeader("Retry-After", "30")

		time.Sleep(29 * time.Second)
		a.AskForCode("", "alice", browser).Want(429, "another in 1 s", codeField).WantHeader("Retry-After", "1")
		a.wantNoMail()

		time.Sleep(time.Second)
		a.AskForCode("", "alice", browser).Want(303)
		second := a.mailbox.Next(t).Code

		a.EnterCode("", first, browser).Want(422, "is wrong")
		a.EnterCode("", second, browser).Want(303)
	})
}

func TestADoubleClickOnAPageThatHasLostItsCookie(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		browser := a.OpenForm("", "")
		time.Sleep(2 * time.Hour)

		a.AskForCode("", "alice", browser).Want(303)
		browser = a.AskForCode("", "alice", browser).Want(303).Keep(browser)

		a.EnterCode("", a.mailbox.Next(t).Code, browser).Want(303)
		a.wantNoMail()
	})
}

func TestABrowserWithoutCookiesIsToldWhyItSeesNoFormForTheCode(t *testing.T) {
	withCodes(t, config{}, nil, func(_ *testing.T, a codeApp) {
		res := a.AskForCode("", "alice").Want(303)

		a.Do("GET "+res.Header.Get("Location")).Want(200, "Allow cookies")
		a.Do("GET "+res.Header.Get("Location"), res.Keep("")).Want(200, "on its way")
	})
}

func TestABadRequestForACodeSpendsNothing(t *testing.T) {
	var calls atomic.Int32
	needsCaptcha := func(o *login.Options) {
		o.Before = func(r *http.Request) error {
			calls.Add(1)
			if r.PostForm.Has("robot") {
				return login.Problem("Solve the puzzle.")
			}
			return nil
		}
	}

	withCodes(t, config{}, needsCaptcha, func(t *testing.T, a codeApp) {
		browser, code := a.ask("alice")
		time.Sleep(time.Minute)

		for range 5 {
			a.AskForCode("", " ", browser).Want(422, "Enter your username")
			a.AskForCode("", "ali\x00ce", browser).Want(422, "not a username")
			a.AskForCode("", strings.Repeat("a", 513), browser).Want(422, "not a username")
			a.AskForCode("", "\xff", browser).Want(400, "not UTF-8")
			a.PostLogin("", []string{"method", "code", "identifier", "alice", "robot", "1"}, browser).Want(422, "Solve the puzzle")
		}
		if a.wantNoMail(); calls.Load() != 6 {
			t.Errorf("Before ran %d times, want 6", calls.Load())
		}

		a.EnterCode("", code, browser).Want(303)

		// The longest identifier still fits into the record, however JSON would spell it.
		browser, code = a.ask(strings.Repeat("<", 512))
		a.EnterCode("", code, browser).Want(303)
	})
}

// The sender takes 20 seconds, so an answer that waited for it would show.
func TestAnUnknownIdentifierLooksLikeAKnownOne(t *testing.T) {
	transcript := func(name string) (lines []string) {
		spy := &valueSpy{ValueStore: memstore.New()}
		spy.allowed.Store(1000)

		withCodes(t, config{Store: spy}, nil, func(_ *testing.T, a codeApp) {
			a.mailbox.During = func(context.Context, login.Message) error {
				time.Sleep(20 * time.Second)
				return errors.New("the mail server is down")
			}

			browser := a.OpenForm("", "")
			note := func(res testapp.Response) {
				browser = res.Keep(browser)
				res.Header["Set-Cookie"] = []string{fmt.Sprint(len(res.Header["Set-Cookie"]))}
				lines = append(lines, strings.ReplaceAll(fmt.Sprint(time.Now(), len(spy.written), res), name, "NAME"))
			}

			for range 5 {
				note(a.AskForCode("", name, browser))
				note(a.Do("GET "+page, browser))
				for range 6 {
					note(a.EnterCode("", "00000000", browser))
				}
				time.Sleep(time.Minute)
			}
		})
		return lines
	}

	withoutAddresses := regexp.MustCompile(`0x[0-9a-f]+`)
	known, unknown := transcript("justin"), transcript("nobody")
	for i := range known {
		if withoutAddresses.ReplaceAllString(known[i], "") != withoutAddresses.ReplaceAllString(unknown[i], "") {
			t.Fatalf("answer %d differs:\n%s\n%s", i, known[i], unknown[i])
		}
	}
}

func TestLimitsOnSentCodes(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		// One browser becomes known by a sent code, and one stays signed in.
		known, code := a.ask("alice", "From: 192.0.2.1")
		known = a.EnterCode("", code, known).Want(303).Keep(known)
		known = a.Do("POST /logout", known).Keep(known)
		signedIn := a.OpenForm(refresh, a.CookieUser("alice").Auth)
		time.Sleep(time.Hour)

		for _, address := range []string{"From: 192.0.2.1", "From: 192.0.2.2", "From: 192.0.2.3"} {
			for _, spelling := range []string{"alice", "ALICE", "àlice", "ａlice"} {
				a.AskForCode("", spelling, address).Want(303)
			}
			a.AskForCode("", "alice", address).Want(429).WantHeader("Retry-After", "3600")
		}
		a.AskForCode("", "alice", "From: 192.0.2.4").Want(429)
		a.SendPassword("", "alice", "right", "From: 192.0.2.1").Want(303)

		for range 8 {
			time.Sleep(time.Minute)
			known = a.AskForCode("", "alice", known).Want(303).Keep(known)
			signedIn = a.AskForCode(refresh, "", signedIn).Want(303).Keep(signedIn)
		}

		// The last code that the limit allows may be asked for with a double click too.
		a.AskForCode("", "alice", known).Want(303)

		time.Sleep(time.Minute)
		a.AskForCode("", "alice", known).Want(429)
		a.AskForCode(refresh, "", signedIn).Want(429)
		a.AskForCode(refresh, "", a.CookieUser("alice").Auth).Want(429)
		if synctest.Wait(); a.mailbox.Unread() != 12+8+8 {
			t.Errorf("%d codes were sent", a.mailbox.Unread())
		}

		testapp.Must(t, a.Flow.Unlock(t.Context(), "alice", "alice"))
		a.AskForCode("", "alice", "From: 192.0.2.1").Want(303)
		a.AskForCode("", "alice", known).Want(303)
		a.AskForCode(refresh, "", signedIn).Want(303)
	})
}

func TestASentCodeMakesNoBrowserKnownForSecondFactors(t *testing.T) {
	withCodes(t, withSecondFactor(config{}), nil, func(_ *testing.T, a codeApp) {
		signIn := func() string {
			browser, code := a.ask("alice")
			return a.EnterCode("", code, browser).Want(303).Keep(browser)
		}

		// A thief with the password cannot use up the tries of a reset.
		thief := a.SignIn("alice")
		first, second := signIn(), signIn()
		for range 8 {
			a.SendCode("", "wrong", thief).Want(422)
			a.SendCode("", "wrong", first).Want(422)
		}
		a.SendCode("", "ok", second).Want(429)
	})
}

func TestAFloodOfMadeUpNames(t *testing.T) {
	spy := &valueSpy{ValueStore: memstore.New()}
	spy.allowed.Store(100_000)
	const flooder = "From: 203.0.113.9"

	withCodes(t, config{Store: spy}, nil, func(t *testing.T, a codeApp) {
		for i := range 256 {
			a.AskForCode("", fmt.Sprint("nobody", i), flooder).Want(303)
		}

		writes := len(spy.written)
		for i := range 500 {
			a.AskForCode("", fmt.Sprint("nobody else", i), flooder).Want(429)
		}
		if a.wantNoMail(); len(spy.written) != writes {
			t.Errorf("refused requests made %d writes", len(spy.written)-writes)
		}

		for _, change := range spy.written {
			if time.Until(change.KeepUntil) > time.Hour {
				t.Fatalf("%s is kept until %v", change.Name, change.KeepUntil)
			}
		}

		browser, code := a.ask("alice", "From: 203.0.113.10")
		a.EnterCode("", code, browser).Want(303)
	})
}

func TestASlowSenderHoldsUpNoAnswerAndIsBounded(t *testing.T) {
	var log bytes.Buffer
	withCodes(t, config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, nil, func(t *testing.T, a codeApp) {
		var running, calls atomic.Int32
		a.mailbox.During = func(ctx context.Context, _ login.Message) error {
			calls.Add(1)
			running.Add(1)
			defer running.Add(-1)

			<-ctx.Done()
			return ctx.Err()
		}

		began := time.Now()
		for i := range 520 {
			a.AskForCode("", fmt.Sprint("user", i)).Want(303)
		}
		if synctest.Wait(); running.Load() != 32 || time.Since(began) != 0 {
			t.Errorf("%d calls are running after %v", running.Load(), time.Since(began))
		}

		time.Sleep(30 * time.Second)
		if synctest.Wait(); calls.Load() != 64 {
			t.Errorf("%d calls after 30 s", calls.Load())
		}

		time.Sleep(10 * time.Minute)
		if synctest.Wait(); calls.Load() != 512 || running.Load() != 0 {
			t.Errorf("%d calls in all, of which %d are running", calls.Load(), running.Load())
		}
		for _, want := range []string{"login.Options.SendCode failed", "512 others", "deadline exceeded"} {
			if !strings.Contains(log.String(), want) {
				t.Errorf("the log lacks %q: %.500s", want, &log)
			}
		}
	})
}

func TestAFailureToSendIsLoggedWithoutTheCode(t *testing.T) {
	var log bytes.Buffer
	withCodes(t, config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, nil, func(t *testing.T, a codeApp) {
		var codes []string
		a.mailbox.During = func(_ context.Context, m login.Message) error {
			codes = append(codes, m.Code)
			if m.Identity.ID == "bob" {
				panic("no template for " + m.Code)
			}
			return fmt.Errorf("rejected %+v", m)
		}

		for _, name := range []string{"alice", "bob"} {
			a.AskForCode("", name).Want(303)
			time.Sleep(time.Minute)
			synctest.Wait()
		}

		wantNot(t, log.String(), codes...)
		if !strings.Contains(log.String(), "rejected") || !strings.Contains(log.String(), "panic: no template") {
			t.Errorf("the log says %s", &log)
		}
	})
}

func TestAFailureToSendIsShownAtAPrompt(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		browser := a.OpenForm(refresh, a.CookieUser("alice").Auth)
		a.mailbox.During = func(context.Context, login.Message) error {
			time.Sleep(time.Second)
			return errors.New("the mail server is down")
		}

		// Both requests of a double click are told, and neither waits for a limit.
		for range 9 {
			testapp.InParallel(2, func(int) {
				wantNot(t, a.AskForCode(refresh, "", browser).Want(503, "could not be sent").Body, codeField)
			})
		}

		failing := a.mailbox.During
		a.mailbox.During = nil
		a.AskForCode(refresh, "", browser).Want(303)
		code := a.mailbox.Next(t).Code

		// The last code that was sent still works.
		time.Sleep(time.Minute)
		a.mailbox.During = failing
		testapp.InParallel(2, func(int) {
			a.AskForCode(refresh, "", browser).Want(503, "could not be sent", codeField)
		})
		a.EnterCode(refresh, code, browser).Want(303)
	})
}

func TestASlowSenderAtAPromptIsClickedTwice(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		browser := a.OpenForm(refresh, a.CookieUser("alice").Auth)
		a.mailbox.During = func(context.Context, login.Message) error {
			time.Sleep(20 * time.Second)
			return nil
		}

		statuses := make([]int, 2)
		testapp.InParallel(2, func(i int) {
			statuses[i] = a.AskForCode(refresh, "", browser).Status
		})
		if !slices.Equal(statuses, []int{303, 303}) {
			t.Errorf("statuses %v", statuses)
		}

		a.EnterCode(refresh, a.mailbox.Next(t).Code, browser).Want(303)
		a.wantNoMail()
	})
}

// The session is a thief's, who guesses while the sender is busy failing.
func TestAFailingSenderGivesNoGuesses(t *testing.T) {
	withCodes(t, config{}, nil, func(_ *testing.T, a codeApp) {
		browser := a.OpenForm(refresh, a.CookieUser("alice").Auth)
		a.mailbox.During = func(_ context.Context, m login.Message) error {
			a.EnterCode(refresh, m.Code, browser).Want(422, "is wrong")
			return errors.New("the mail server is down")
		}
		a.AskForCode(refresh, "", browser).Want(503)

		// A sender that runs out of time may have delivered, so it cannot be used to flood the mailbox.
		a.mailbox.During = func(ctx context.Context, _ login.Message) error {
			<-ctx.Done()
			return ctx.Err()
		}
		for range 8 {
			a.AskForCode(refresh, "", browser).Want(503)
		}
		a.AskForCode(refresh, "", browser).Want(429)
	})
}

func TestNobodyIsToldOfACodeThatAFailingStoreHasKeptBack(t *testing.T) {
	for allowed := range int32(8) {
		spy := &valueSpy{ValueStore: memstore.New()}
		withCodes(t, config{Store: spy}, nil, func(t *testing.T, a codeApp) {
			browser := a.OpenForm("", "")
			spy.allowed.Store(allowed)
			first := a.AskForCode("", "alice", browser)

			spy.allowed.Store(100)
			if first.Status != 303 {
				a.AskForCode("", "alice", browser).Want(303)
			}
			a.EnterCode("", a.mailbox.Next(t).Code, browser).Want(303)
		})
	}
}

func TestARevokeAllDuringLookupOutdatesTheCode(t *testing.T) {
	var during func()
	slowLookup := func(o *login.Options) {
		o.Lookup = func(context.Context, string) (store.Identity, error) {
			during()
			return store.Identity{ID: "alice"}, nil
		}
	}

	withCodes(t, config{}, slowLookup, func(t *testing.T, a codeApp) {
		during = sync.OnceFunc(func() {
			time.Sleep(time.Millisecond)
			if _, err := a.RevokeAll(t.Context(), "alice"); err != nil {
				t.Error(err)
			}
		})

		browser, code := a.ask("alice")
		a.EnterCode("", code, browser).Want(422, "has expired")
	})
}
