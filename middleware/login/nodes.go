package login

// uiForm is Kratos's description of a form, from which a client draws its own.
type uiForm struct {
	Action   string   `json:"action"`
	Method   string   `json:"method"`
	Nodes    []uiNode `json:"nodes"`
	Messages []uiText `json:"messages,omitempty"`
}

// uiNode is one field or button of a form.
type uiNode struct {
	Type       string       `json:"type"`
	Group      string       `json:"group"`
	Attributes uiAttributes `json:"attributes"`
	Messages   []uiText     `json:"messages"`
	Meta       uiMeta       `json:"meta"`
}

type uiAttributes struct {
	Name     string `json:"name"`
	Type     string `json:"type"`
	Value    string `json:"value,omitempty"`
	Required bool   `json:"required,omitempty"`
	Disabled bool   `json:"disabled"`
	NodeType string `json:"node_type"`
}

type uiMeta struct {
	Label uiText `json:"label,omitzero"`
}

// uiText is a label or a message. Its id is the one that Kratos uses, by which clients translate it.
type uiText struct {
	ID   int    `json:"id"`
	Text string `json:"text"`
	Type string `json:"type"`
}

func labelText(id int, text string) uiText {
	return uiText{ID: id, Text: text, Type: "info"}
}

func errorText(id int, text string) uiText {
	return uiText{ID: id, Text: text, Type: "error"}
}

// These are Kratos's ids for messages that belong to no one method.
const (
	genericMessageID  = 4000001
	requiredMessageID = 4000002
)

// messageOf returns the message for a failure of a method's form.
func messageOf(failed *failure, m method) uiText {
	switch failed.kind {
	case failedWrong:
		return m.wrong
	case failedEmpty:
		return errorText(requiredMessageID, failed.text)
	}
	return errorText(genericMessageID, failed.text)
}

// An input is a field or a button, as the table of methods describes it.
type input struct {
	name  string
	kind  string // the type of an HTML input element
	label uiText
}

// nodesOf returns the inputs of every form that a page asks for.
func nodesOf(page Page) []uiNode {
	// Clients expect an empty array, and not null.
	nodes := []uiNode{}

	for _, m := range methods {
		if !*m.onPage(&page) {
			continue
		}
		for _, in := range m.inputs {
			nodes = append(nodes, in.node(m, page))
		}
	}
	return nodes
}

func (in input) node(m method, page Page) uiNode {
	node := uiNode{
		Type:  "input",
		Group: m.name,
		Attributes: uiAttributes{
			NodeType: "input",
			Name:     in.name,
			Type:     in.kind,
			Required: in.kind != "submit",
		},
		Messages: []uiText{},
		Meta:     uiMeta{Label: in.label},
	}

	switch in.name {
	case "identifier":
		// In Kratos, all the methods that need an identifier share one field.
		node.Group = "default"
		node.Attributes.Value = page.Identifier
	case "method":
		node.Attributes.Value = m.name
	}
	return node
}
