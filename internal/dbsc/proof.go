package dbsc

import (
	"encoding/json"
	"errors"
	"strings"
)

const maxProofBytes = 8 << 10

// proof is the JWT that a browser signs with its device's key. Nothing in it is true until
// [deviceKey.signed] says so.
type proof struct {
	header struct {
		Type      string          `json:"typ"`
		Algorithm string          `json:"alg"`
		Key       *jwk            `json:"jwk"` // in a registration
		Critical  json.RawMessage `json:"crit"`
	}
	claims struct {
		Challenge     string `json:"jti"`
		Authorization string `json:"authorization"` // in a registration
	}
	signedText string
	signature  []byte
}

// parseProof reads a header's value. Its errors repeat nothing of the input.
func parseProof(field string) (*proof, error) {
	if len(field) > maxProofBytes {
		return nil, errors.New("the proof is over the limit of 8 KiB")
	}
	parts := strings.SplitN(unquote(field), ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("the proof is not a compact JWT")
	}
	p := &proof{signedText: parts[0] + "." + parts[1]}
	signature, err := encoding.DecodeString(parts[2])
	switch p.signature = signature; {
	case err != nil || !decodePart(parts[0], &p.header) || !decodePart(parts[1], &p.claims):
		return nil, errors.New("the proof is not JSON and a signature in base 64")
	case p.header.Type != "dbsc+jwt":
		return nil, errors.New("the proof's typ is not dbsc+jwt")
	case p.header.Algorithm != es256 && p.header.Algorithm != rs256:
		return nil, errors.New("the proof's alg is neither ES256 nor RS256")
	case p.header.Critical != nil:
		return nil, errors.New("the proof has a critical extension")
	}
	return p, nil
}

func decodePart[T any](text string, into *T) bool {
	raw, err := encoding.DecodeString(text)
	return err == nil && json.Unmarshal(raw, into) == nil
}

// unquote accepts the draft's quoted string, which may have parameters, and Chromium's bare
// text. None of our values has a character that would need an escape.
func unquote(field string) string {
	if rest, quoted := strings.CutPrefix(field, `"`); quoted {
		if text, parameters, closed := strings.Cut(rest, `"`); closed && (parameters == "" || parameters[0] == ';') {
			return text
		}
	}
	return field
}
