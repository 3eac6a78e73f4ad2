// Inspects requests with Coraza and the OWASP Core Rule Set.
package main

import (
	"cmp"
	"strconv"
	"strings"

	"gatewright"
	"waf/rules"

	"github.com/corazawaf/coraza/v3"
	"github.com/corazawaf/coraza/v3/experimental/plugins/plugintypes"
	"github.com/corazawaf/coraza/v3/types"
)

type Filter struct {
	waf coraza.WAF
}

func init() {
	gatewright.Register(func(settings rules.Settings) (*Filter, error) {
		config, err := rules.Config(settings)
		if err != nil {
			return nil, err
		}
		waf, err := coraza.NewWAF(config)
		return &Filter{waf}, err
	})
}

func (f *Filter) OnRequest(exchange *gatewright.Exchange) (*gatewright.Reply, error) {
	id, _ := exchange.Property("request.id")
	transaction := f.waf.NewTransactionWithID(id)
	defer transaction.Close()

	interruption, err := inspect(transaction, exchange)
	if err != nil {
		return nil, err
	}
	if matched := matchedRules(transaction); matched != "" {
		// What matched may be a password, so only the rules are named.
		gatewright.Log(gatewright.Warn, "waf rules matched", "rules", matched, "refused", interruption != nil)
		if err := exchange.SetAttribute("waf.rules", matched); err != nil {
			return nil, err
		}
	}
	if interruption == nil {
		return nil, nil
	}
	status := 403
	if interruption.Status >= 400 {
		status = interruption.Status
	}
	return exchange.Problem(status, "the firewall refuses this request"),
		exchange.SetReason("rule " + strconv.Itoa(interruption.RuleID))
}

func inspect(transaction types.Transaction, exchange *gatewright.Exchange) (*types.Interruption, error) {
	path := []string{exchange.NormalizedPath() + "/"}
	transaction.(plugintypes.TransactionState).Variables().TX().Set(rules.PathVariable, path)
	target, _ := exchange.Property("request.target")
	protocol, _ := exchange.Property("request.protocol")
	transaction.ProcessConnection(exchange.ClientIP(), 0, "", 0)
	transaction.ProcessURI(cmp.Or(target, exchange.Path()), exchange.Method(), protocol)

	headers := exchange.Request.Headers()
	for _, header := range headers {
		if header.Name != "host" {
			transaction.AddRequestHeader(header.Name, header.Value)
		}
	}
	if host := exchange.Authority(); host != "" {
		transaction.AddRequestHeader("host", host)
		transaction.SetServerName(host)
	}
	body, err := exchange.Request.Body()
	if err != nil {
		return nil, err
	}
	// The gateway keeps the framing to itself, and the rules refuse a body that has none.
	if len(body) > 0 && headers.Get("content-length") == "" {
		transaction.AddRequestHeader("content-length", strconv.Itoa(len(body)))
	}
	if interruption := transaction.ProcessRequestHeaders(); interruption != nil {
		return interruption, nil
	}
	if interruption, _, err := transaction.WriteRequestBody(body); interruption != nil || err != nil {
		return interruption, err
	}
	return transaction.ProcessRequestBody()
}

// matchedRules gives the ids of the rules that found something, with commas between them.
func matchedRules(transaction types.Transaction) string {
	var ids []string
	for _, match := range transaction.MatchedRules() {
		// The other rules only set variables up.
		if logged, ok := match.(interface{ Log() bool }); ok && logged.Log() {
			ids = append(ids, strconv.Itoa(match.Rule().ID()))
		}
	}
	return strings.Join(ids, ",")
}

func main() {}
