// Package cookie defines the name, attributes and bytes of every cookie that the library sets.
// A [Jar] reads and writes these cookies for one application:
//
//   - The session cookie carries the session's token. [Codec] writes it, and also reads the
//     session cookies that Kratos wrote.
//   - The prompt cookie is set on the login page. The token that follows a reauthentication
//     is derived from it; see [Jar.SetPrompt].
//   - The visitor cookie identifies a browser that has values but no session.
//   - The flash cookie carries messages for the next page.
//   - The trust cookie lists the users who may skip their second factor in this browser.
//   - A device proof cookie shows that the device to which a session is bound has recently
//     signed a challenge.
//   - A [Private] cookie belongs to a package such as login or draft.
//
// All but the session cookie are encrypted by a [Sealer].
//
// Throughout the package, cookieLines is a request's Header["Cookie"], and h is the header of
// the response. A function that sets a cookie also forbids caching the response.
//
// It may import store, internal/token and internal/caching.
package cookie
