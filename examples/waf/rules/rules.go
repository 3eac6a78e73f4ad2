// Package rules makes a Coraza firewall of the filter's settings. It also builds natively, so that the
// regression tests compare like with like.
package rules

import (
	"fmt"
	"regexp"
	"strings"

	coreruleset "github.com/corazawaf/coraza-coreruleset/v4"
	"github.com/corazawaf/coraza/v3"
)

// PathVariable is the variable that holds the path as routes see it. The client's own spelling, such
// as /open/../admin, must not decide an exclusion.
const PathVariable = "route_path"

type Settings struct {
	ParanoiaLevel int         `default:"1" doc:"From 1 to 4. A higher one finds more attacks, and more false ones. Default: 1."`
	Threshold     int         `default:"5" doc:"The anomaly score from which a request is refused. One critical match gives 5. Default: 5."`
	DetectOnly    bool        `doc:"Log what would be refused, and let it through. Default: false."`
	Methods       []string    `doc:"The methods that are allowed. Default: GET, HEAD, POST, PUT, PATCH, DELETE and OPTIONS."`
	Exclusions    []Exclusion `doc:"Rules that are turned off, everywhere or in part."`
	Directives    string      `doc:"Further SecLang, which runs before the rule set."`
}

type Exclusion struct {
	Rules  []int    `doc:"The rules' ids."`
	Tags   []string `doc:"Or their tags, such as attack-sqli."`
	Target string   `doc:"Only this part of a request, such as ARGS:password."`
	Path   string   `doc:"Only this path, and those below it."`
}

// These keep a setting's text from being read as SecLang.
var (
	word   = regexp.MustCompile(`^[\w./-]+$`)
	target = regexp.MustCompile(`^[A-Z_]+(:[\w.\[\]-]+)?$`)
)

// Config has the rules for requests. Those for responses would need every answer held in memory.
func Config(settings Settings) (coraza.WAFConfig, error) {
	if settings.ParanoiaLevel < 1 || settings.ParanoiaLevel > 4 {
		return nil, fmt.Errorf("paranoia-level: must be from 1 to 4")
	}
	if settings.Threshold < 1 {
		return nil, fmt.Errorf("threshold: must be 1 or more")
	}
	if settings.Methods == nil {
		settings.Methods = []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}
	}
	for _, method := range settings.Methods {
		if !word.MatchString(method) {
			return nil, fmt.Errorf("methods: %q is not a method", method)
		}
	}
	engine := "On"
	if settings.DetectOnly {
		engine = "DetectionOnly"
	}
	lines := []string{
		"Include @coraza.conf-recommended",
		"SecRuleEngine " + engine,
		"SecAuditEngine Off",
		"SecResponseBodyAccess Off",
		// The gateway's limits.body is the limit that counts.
		"SecRequestBodyLimit 1073741824",
		"SecRequestBodyInMemoryLimit 1073741824",
		"SecRxPreFilter On",
		"Include @crs-setup.conf.example",
		fmt.Sprintf(`SecAction "id:900000,phase:1,pass,nolog,setvar:tx.blocking_paranoia_level=%d,`+
			`setvar:tx.inbound_anomaly_score_threshold=%d,setvar:'tx.allowed_methods=%s'"`,
			settings.ParanoiaLevel, settings.Threshold, strings.ToUpper(strings.Join(settings.Methods, " "))),
	}
	for index, exclusion := range settings.Exclusions {
		rule, err := exclusion.rule(800000 + index)
		if err != nil {
			return nil, fmt.Errorf("exclusions: %w", err)
		}
		lines = append(lines, rule)
	}
	lines = append(lines, settings.Directives, "Include @owasp_crs/REQUEST-*.conf")
	return coraza.NewWAFConfig().WithRootFS(coreruleset.FS).WithDirectives(strings.Join(lines, "\n")), nil
}

func (e Exclusion) rule(id int) (string, error) {
	if len(e.Rules)+len(e.Tags) == 0 {
		return "", fmt.Errorf("each needs rules or tags")
	}
	control, only := "ctl:ruleRemove", ""
	if e.Target != "" {
		if !target.MatchString(e.Target) {
			return "", fmt.Errorf("%q is not a target such as ARGS:password", e.Target)
		}
		control, only = "ctl:ruleRemoveTarget", ";"+e.Target
	}
	actions := fmt.Sprintf("id:%d,phase:1,pass,nolog", id)
	for _, rule := range e.Rules {
		actions += fmt.Sprintf(",%sById=%d%s", control, rule, only)
	}
	for _, tag := range e.Tags {
		if !word.MatchString(tag) {
			return "", fmt.Errorf("%q is not a tag", tag)
		}
		actions += fmt.Sprintf(",%sByTag=%s%s", control, tag, only)
	}
	if e.Path == "" {
		return fmt.Sprintf(`SecAction "%s"`, actions), nil
	}
	if !word.MatchString(e.Path) || e.Path[0] != '/' {
		return "", fmt.Errorf("%q is not a path such as /api/posts, without wildcards", e.Path)
	}
	return fmt.Sprintf(`SecRule TX:%s "@beginsWith %s/" "%s"`, PathVariable, strings.TrimSuffix(e.Path, "/"), actions), nil
}
