package store

import "github.com/sessiongate/sessiongate/internal/reserved"

// Each type lists its JSON members once, in the order in which they are written. encodeObject and
// decodeObject both work from that list.

func (s *Session) members() []member {
	return []member{
		required("id", &s.ID),
		required("active", &s.Active),
		optionalTime("expires_at", &s.ExpiresAt),
		optionalTime("authenticated_at", &s.AuthenticatedAt),
		optional("authenticator_assurance_level", &s.AAL),
		optionalList("authentication_methods", &s.Methods),
		optionalTime("issued_at", &s.IssuedAt),
		optionalIdentity("identity", &s.Identity),
		optionalList("devices", &s.Devices),
	}
}

func (id *Identity) members() []member {
	return []member{
		required("id", &id.ID),
		required("schema_id", &id.SchemaID),
		required("schema_url", &id.SchemaURL),
		optional("state", &id.State),
		requiredJSON("traits", &id.Traits),
		dropped("credentials"),
		dropped("metadata_admin"),
	}
}

func (m *Method) members() []member {
	return []member{
		optional("method", &m.Name),
		optional("aal", &m.AAL),
		optionalTime("completed_at", &m.CompletedAt),
		optional("provider", &m.Provider),
		optional("organization", &m.Organization),
	}
}

func (d *Device) members() []member {
	return []member{
		required("id", &d.ID),
		optional("ip_address", &d.IPAddress),
		optional("user_agent", &d.UserAgent),
		optional("location", &d.Location),
	}
}

// MarshalJSON returns the session in Ory's JSON format. It writes Active as it stands, and does
// not check whether the session has expired.
func (s Session) MarshalJSON() ([]byte, error) {
	extra := Extra(reserved.ForJSON(string(s.Extra)))
	return encodeObject(s.members(), extra)
}

// UnmarshalJSON reads a session in Ory's JSON format.
func (s *Session) UnmarshalJSON(data []byte) error {
	return decodeObject(data, s.members(), &s.Extra)
}

// MarshalJSON returns the identity in Ory's JSON format. It writes the members that Ory's SDKs
// require even if they are empty.
func (id Identity) MarshalJSON() ([]byte, error) {
	return encodeObject(id.members(), id.Extra)
}

// UnmarshalJSON reads an identity in Ory's JSON format. It discards the members "credentials" and
// "metadata_admin".
func (id *Identity) UnmarshalJSON(data []byte) error {
	return decodeObject(data, id.members(), &id.Extra)
}

// MarshalJSON returns the method as an entry of "authentication_methods" in Ory's session JSON.
func (m Method) MarshalJSON() ([]byte, error) {
	return encodeObject(m.members(), m.Extra)
}

// UnmarshalJSON reads an entry of "authentication_methods" in Ory's session JSON.
func (m *Method) UnmarshalJSON(data []byte) error {
	return decodeObject(data, m.members(), &m.Extra)
}

// MarshalJSON returns the device as an entry of "devices" in Ory's session JSON.
func (d Device) MarshalJSON() ([]byte, error) {
	return encodeObject(d.members(), d.Extra)
}

// UnmarshalJSON reads an entry of "devices" in Ory's session JSON.
func (d *Device) UnmarshalJSON(data []byte) error {
	return decodeObject(data, d.members(), &d.Extra)
}
