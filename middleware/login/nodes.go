package login

import "github.com/sessiongate/sessiongate/store"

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
	switch {
	case failed.kind == failedWrong || failed == errCodeExpired:
		return errorText(m.wrong.ID, failed.text)
	case failed.kind == failedEmpty:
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

	for _, m := range allMethods {
		if !*m.onPage(&page) {
			continue
		}

		for _, in := range m.inputs {
			// In Kratos, all the methods that need an identifier share one field.
			isRepeat := in == identifierInput && len(nodes) > 0
			if !isRepeat {
				nodes = append(nodes, in.node(m.name, page))
			}
		}
	}
	return nodes
}

// sentCodeInputs replace all other inputs once a code has been asked for.
var sentCodeInputs = []input{
	{name: "identifier", kind: "hidden", label: identifierInput.label},
	{name: "method", kind: "hidden"},
	{name: "code", kind: "text", label: labelText(1070013, "Code")},
	{name: "method", kind: "submit", label: labelText(1070009, "Continue")},
	{name: "resend", kind: "submit", label: labelText(1070008, "Send a new code")},
}

func sentCodeNodes(page Page) []uiNode {
	var nodes []uiNode
	for _, in := range sentCodeInputs {
		nodes = append(nodes, in.node(store.MethodCode, page))
	}
	return nodes
}

func sentCodeMessage(page Page) uiText {
	if page.Step == stepSignIn {
		return labelText(1010014, "If there is such an account, a code is on its way.")
	}
	return labelText(1010025, "A code is on its way.")
}

func (in input) node(methodName string, page Page) uiNode {
	node := uiNode{
		Type:  "input",
		Group: methodName,
		Attributes: uiAttributes{
			NodeType: "input",
			Name:     in.name,
			Type:     in.kind,
			Required: in.kind != "submit" && in.name != "method",
		},
		Messages: []uiText{},
		Meta:     uiMeta{Label: in.label},
	}

	switch in.name {
	case "identifier":
		node.Group = "default"
		node.Attributes.Value = page.Identifier
	case "method", "resend":
		node.Attributes.Value = methodName
	}
	return node
}
