package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	ory "github.com/ory/client-go"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

// bubbleTransport carries the SDK's requests to an App in a bubble, which listens on no socket.
type bubbleTransport struct {
	app *testapp.App
}

func (b bubbleTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	request := r.Method + " " + r.URL.RequestURI()
	if r.Body != nil {
		defer r.Body.Close()

		body, err := io.ReadAll(r.Body)
		if err != nil {
			return nil, err
		}
		request += " " + string(body)
	}

	var headers []string
	for name := range r.Header {
		headers = append(headers, name+": "+r.Header.Get(name))
	}
	return b.app.Open(request, headers...), nil
}

// wantFlow fails the test unless a flow's state, active method, messages and inputs are as given.
func wantFlow(t *testing.T, flow *ory.LoginFlow, want string) {
	t.Helper()

	words := []string{fmt.Sprint(flow.State), flow.GetActive()}
	for _, message := range flow.Ui.Messages {
		words = append(words, fmt.Sprint(message.Id))
	}
	for _, node := range flow.Ui.Nodes {
		input := node.Attributes.UiNodeInputAttributes
		words = append(words, input.Name+":"+input.Type)
	}

	if got := strings.Join(words, " "); got != want {
		t.Errorf("the flow is\n%s, want\n%s", got, want)
	}
}

// flowIn returns the flow with which a POST that has started no session is answered.
func flowIn(t *testing.T, err error) *ory.LoginFlow {
	t.Helper()

	apiErr, ok := errors.AsType[*ory.GenericOpenAPIError](err)
	if !ok {
		t.Fatalf("the error is %v", err)
	}

	flow, ok := apiErr.Model().(ory.LoginFlow)
	if !ok {
		t.Fatalf("the SDK found no flow in %s", apiErr.Body())
	}
	return &flow
}

func TestOrysSDKSignsInWithACode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := new(testapp.Directory).Options()
		inbox := turnOnSentCodes(&opts)
		a := testapp.NewInBubble(t, middleware.Config{}).WithLogin(opts)

		client := sdk(a.URL)
		client.GetConfig().HTTPClient = &http.Client{Transport: bubbleTransport{a}}
		front := client.FrontendAPI
		ctx := t.Context()

		var flow *ory.LoginFlow
		var token string
		submit := func(body ory.UpdateLoginFlowWithCodeMethod) (*ory.SuccessfulNativeLogin, error) {
			body.Method = "code"
			body.Identifier = new("alice")

			request := front.UpdateLoginFlow(ctx).Flow(flow.Id).XSessionToken(token)
			done, _, err := request.UpdateLoginFlowBody(ory.UpdateLoginFlowWithCodeMethodAsUpdateLoginFlowBody(&body)).Execute()
			return done, err
		}
		const codeForm = " identifier:hidden method:hidden code:text method:submit resend:submit"

		flow = reply(front.CreateNativeLoginFlow(ctx).Execute())(t, 200)
		wantFlow(t, flow, "choose_method  identifier:text password:password method:submit method:submit")

		_, err := submit(ory.UpdateLoginFlowWithCodeMethod{})
		wantFlow(t, flowIn(t, err), "sent_email code 1010014"+codeForm)
		first := inbox.next(t)

		wantFlow(t, reply(front.GetLoginFlow(ctx).Id(flow.Id).Execute())(t, 200), "sent_email code 1010014"+codeForm)

		// A blank code is a mistake, and not a request for another.
		time.Sleep(30 * time.Second)
		_, err = submit(ory.UpdateLoginFlowWithCodeMethod{Code: new("")})
		wantFlow(t, flowIn(t, err), "sent_email code 4000002"+codeForm)

		_, err = submit(ory.UpdateLoginFlowWithCodeMethod{Resend: new("code")})
		wantFlow(t, flowIn(t, err), "sent_email code 1010014"+codeForm)
		second := inbox.next(t)

		// The new code has replaced the first.
		_, err = submit(ory.UpdateLoginFlowWithCodeMethod{Code: &first})
		wantFlow(t, flowIn(t, err), "sent_email code 4010008"+codeForm)

		signedIn, err := submit(ory.UpdateLoginFlowWithCodeMethod{Code: &second})
		must(t, err)
		token = signedIn.GetSessionToken()
		a.Do("GET /active", "X-Session-Token: "+token).Want(200, "alice")

		time.Sleep(testapp.MaxAge)
		a.Do("GET /sudo", "X-Session-Token: "+token).Want(403)

		flow = reply(front.CreateNativeLoginFlow(ctx).Refresh(true).XSessionToken(token).Execute())(t, 200)
		_, err = submit(ory.UpdateLoginFlowWithCodeMethod{})
		wantFlow(t, flowIn(t, err), "sent_email code 1010025"+codeForm)

		refreshed, err := submit(ory.UpdateLoginFlowWithCodeMethod{Code: new(inbox.next(t))})
		must(t, err)
		a.Do("GET /sudo", "X-Session-Token: "+refreshed.GetSessionToken()).Want(200, "alice")

		if refreshed.Session.Id != signedIn.Session.Id {
			t.Error("the refresh has started another session")
		}
	})
}
