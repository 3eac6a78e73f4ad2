// Refuses clients by their User-Agent, and marks every answer as checked.
package main

import (
	"strings"

	"gatewright"
)

// Settings are the filter's keys in gateway.toml, where BlockedAgents is blocked-agents.
type Settings struct {
	BlockedAgents []string `setting:",required" doc:"A client is refused if its User-Agent holds one of these."`
}

type Filter struct {
	blockedAgents []string
}

func init() {
	gatewright.Register(func(settings Settings) (*Filter, error) {
		return &Filter{blockedAgents: settings.BlockedAgents}, nil
	})
}

// OnRequest returns a reply, or nil to let the request proceed.
func (f *Filter) OnRequest(exchange *gatewright.Exchange) (*gatewright.Reply, error) {
	// Set now, it is put on whichever response is sent.
	if err := exchange.Response.SetHeader("x-checked-by", "{{name}}"); err != nil {
		return nil, err
	}

	agent := exchange.Request.Header("user-agent")
	for _, blocked := range f.blockedAgents {
		if strings.Contains(agent, blocked) {
			return exchange.Problem(403, "this client is blocked"), nil
		}
	}
	return nil, nil
}

// The gateway never calls main.
func main() {}
