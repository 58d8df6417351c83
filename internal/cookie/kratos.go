package cookie

import (
	"bytes"
	"crypto/sha256"
	"encoding/gob"

	"github.com/gorilla/securecookie"
)

// kratosCodecs returns the codecs for the cookies that Kratos wrote under secret. Kratos has
// encrypted its cookies since v0.9. Earlier versions only signed them.
func kratosCodecs(secret string) []*securecookie.SecureCookie {
	hashKey := []byte(secret)
	blockKey := sha256.Sum256(hashKey)
	return []*securecookie.SecureCookie{
		newSecureCookie(hashKey, blockKey[:]),
		newSecureCookie(hashKey, nil),
	}
}

// decodeKratos returns the token in a session cookie that Kratos wrote, or "" if value is not
// such a cookie.
func (c *Codec) decodeKratos(value string) string {
	for _, codec := range c.kratos {
		var payload []byte
		if err := codec.Decode(c.name, value, &payload); err != nil {
			continue
		}

		// Gob is not made for hostile input, so it must see only a payload whose signature
		// has been verified.
		var values map[any]any
		if err := gob.NewDecoder(bytes.NewReader(payload)).Decode(&values); err != nil {
			continue
		}

		tok, _ := values["session_token"].(string)
		return tok
	}
	return ""
}
