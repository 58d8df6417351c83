// Package middleware finds a session in a request's cookie or header, loads it into the request's
// context, and lets the request through only if the session is good enough for the route.
//
// Sessions, cookies and errors have the formats of Ory Kratos, an open-source identity server, so
// its clients work unchanged. No Kratos server is needed.
//
// Create one [Manager] with [New], and use it for the whole application:
//
//	sessions, err := middleware.New(middleware.Config{Store: st, Secrets: []string{secret}})
//
// # Gates
//
// A gate wraps a handler that you already have:
//
//	mux.Handle("/account", sessions.RequireActive(account))
//	mux.Handle("/billing", sessions.RequireAAL(store.AAL2)(billing))
//	mux.Handle("/password", sessions.RequirePrivileged(15*time.Minute)(password))
//
// [Manager.RequireActive] asks for a live session. [Manager.RequireAAL] asks for an assurance
// level, where aal2 means that the user has completed a second factor. [Manager.RequirePrivileged]
// asks for a recent authentication, which is also called sudo mode. Gates can be stacked, and
// [Manager.Require] takes a [Policy] that combines their conditions. [Manager.Watch] is the gate for
// event streams and WebSockets: it also cancels the request when the session ends.
//
// A gate sends a refused browser to the login page, and gives a refused API client Ory's error
// JSON. If the store cannot be reached, it answers 503. [Manager.Check] makes the same decision but
// only returns the [Refusal], and [Manager.CheckToken] does so for gRPC.
//
// Set [Policy.SameUser] on the routes that forms post to, so that a page which one user has left open
// cannot change the account of whoever signs in to that browser next.
//
// # Who is signed in
//
// Behind a gate, a handler calls [IdentityID] or [SessionFrom]. For a public page that only wants
// to know who is there, use [Manager.Load], which never refuses.
//
// # Signing in and out
//
// Package login has a complete login page. An application that has its own page checks the user's
// credentials, and then calls [Manager.Login], or [Manager.Reauthenticate] for a second factor or
// for sudo mode. [Manager.LoginIntent] tells that page what to ask for. [Manager.Logout] ends the
// request's session, and [Manager.Revoke] and [Manager.RevokeAll] end any session.
//
// # State
//
// A [Value] keeps a piece of the application's state with a session, and [Manager.AddFlash] leaves
// a message for the next page.
//
// The package imports package store but no implementation of it, so an application links only the
// store that it uses.
package middleware
