package dbsc

import (
	"encoding/json"
	"errors"
	"strings"
)

const maxJWTBytes = 8 << 10

// A signedJWT is the JWT that a browser signs with its device's key. Nothing in it can be
// trusted until [deviceKey.hasSigned] has verified the signature.
type signedJWT struct {
	header joseHeader
	claims jwtClaims

	signingInput string // the encoded header and claims, which the signature covers
	signature    []byte
}

type joseHeader struct {
	Type      string          `json:"typ"`
	Algorithm string          `json:"alg"`
	Key       *jwk            `json:"jwk"` // only in a registration
	Critical  json.RawMessage `json:"crit"`
}

type jwtClaims struct {
	Challenge     string `json:"jti"`
	Authorization string `json:"authorization"` // only in a registration
}

var errUndecodable = errors.New("the proof is not JSON and a signature in base 64")

// parseJWT parses the value of a Secure-Session-Response header, without verifying the signature.
// Its errors are sent to the client, so they repeat nothing of the input.
func parseJWT(field string) (*signedJWT, error) {
	if len(field) > maxJWTBytes {
		return nil, errors.New("the proof is over the limit of 8 KiB")
	}

	parts := strings.SplitN(unquote(field), ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("the proof is not a compact JWT")
	}

	signature, err := base64url.DecodeString(parts[2])
	if err != nil {
		return nil, errUndecodable
	}
	jwt := &signedJWT{
		signingInput: parts[0] + "." + parts[1],
		signature:    signature,
	}
	if err := decodePart(parts[0], &jwt.header); err != nil {
		return nil, errUndecodable
	}
	if err := decodePart(parts[1], &jwt.claims); err != nil {
		return nil, errUndecodable
	}

	if err := jwt.header.check(); err != nil {
		return nil, err
	}
	return jwt, nil
}

// decodePart decodes the header or the claims of a JWT into the value that v points to.
func decodePart(text string, v any) error {
	raw, err := base64url.DecodeString(text)
	if err != nil {
		return err
	}
	return json.Unmarshal(raw, v)
}

// check returns an error unless h is the header of a JWT that this package can verify.
func (h *joseHeader) check() error {
	switch {
	case h.Type != "dbsc+jwt":
		return errors.New("the proof's typ is not dbsc+jwt")
	case h.Algorithm != es256 && h.Algorithm != rs256:
		return errors.New("the proof's alg is neither ES256 nor RS256")
	case h.Critical != nil:
		return errors.New("the proof has a critical extension")
	default:
		return nil
	}
}

// unquote returns the text in a header's value. The draft calls for a quoted string, which may be
// followed by parameters, but Chromium sends bare text. Escapes are not undone, because no valid
// text has a character that needs one.
func unquote(field string) string {
	rest, isQuoted := strings.CutPrefix(field, `"`)
	if !isQuoted {
		return field
	}

	text, params, isClosed := strings.Cut(rest, `"`)
	if !isClosed || (params != "" && params[0] != ';') {
		return field
	}
	return text
}
