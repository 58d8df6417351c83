package store

import "github.com/sessiongate/sessiongate/internal/reserved"

// Each type lists its members once; object.go does the work in both directions.

func (s *Session) members() []member {
	return []member{
		required("id", &s.ID),
		required("active", &s.Active),
		timestamp("expires_at", &s.ExpiresAt),
		timestamp("authenticated_at", &s.AuthenticatedAt),
		optional("authenticator_assurance_level", &s.AAL),
		list("authentication_methods", &s.Methods),
		timestamp("issued_at", &s.IssuedAt),
		nested("identity", &s.Identity),
		list("devices", &s.Devices),
	}
}

func (id *Identity) members() []member {
	return []member{
		required("id", &id.ID),
		required("schema_id", &id.SchemaID),
		required("schema_url", &id.SchemaURL),
		optional("state", &id.State),
		document("traits", &id.Traits),
		dropped("credentials"),
		dropped("metadata_admin"),
	}
}

func (m *Method) members() []member {
	return []member{
		optional("method", &m.Name),
		optional("aal", &m.AAL),
		timestamp("completed_at", &m.CompletedAt),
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

// MarshalJSON returns Ory's session JSON. It writes Active as it stands.
func (s Session) MarshalJSON() ([]byte, error) {
	return encodeObject(s.members(), Extra(reserved.ForJSON(string(s.Extra))))
}

// UnmarshalJSON reads Ory's session JSON.
func (s *Session) UnmarshalJSON(data []byte) error { return decodeObject(data, s.members(), &s.Extra) }

// MarshalJSON returns Ory's identity JSON, with the keys that Ory's SDKs require.
func (id Identity) MarshalJSON() ([]byte, error) { return encodeObject(id.members(), id.Extra) }

// UnmarshalJSON reads Ory's identity JSON, less "credentials" and "metadata_admin".
func (id *Identity) UnmarshalJSON(data []byte) error {
	return decodeObject(data, id.members(), &id.Extra)
}

// MarshalJSON returns an entry of Ory's "authentication_methods".
func (m Method) MarshalJSON() ([]byte, error) { return encodeObject(m.members(), m.Extra) }

// UnmarshalJSON reads an entry of Ory's "authentication_methods".
func (m *Method) UnmarshalJSON(data []byte) error { return decodeObject(data, m.members(), &m.Extra) }

// MarshalJSON returns an entry of Ory's "devices".
func (d Device) MarshalJSON() ([]byte, error) { return encodeObject(d.members(), d.Extra) }

// UnmarshalJSON reads an entry of Ory's "devices".
func (d *Device) UnmarshalJSON(data []byte) error { return decodeObject(data, d.members(), &d.Extra) }
