package main

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"text/template"

	crs "github.com/corazawaf/coraza-coreruleset/v4/tests"
	"github.com/goccy/go-yaml"
)

// A test has its requests in the format of go-ftw, the rule set's own runner.
type test struct {
	name   string
	ID     int `yaml:"test_id"`
	Stages []struct {
		Input  input
		Output output
	}
}

type input struct {
	Method, URI, Version, Data *string
	Headers                    yaml.MapSlice
	Autocomplete               *bool  `yaml:"autocomplete_headers"`
	Encoded                    string `yaml:"encoded_request"`
}

type output struct {
	Status int
	Log    struct {
		Expected   []int `yaml:"expect_ids"`
		Unexpected []int `yaml:"no_expect_ids"`
	}
}

func requestTests() ([]test, error) {
	names, err := fs.Glob(crs.FS, "REQUEST-*/*.yaml")
	if err != nil {
		return nil, err
	}
	var all []test
	for _, name := range names {
		text, err := fs.ReadFile(crs.FS, name)
		if err != nil {
			return nil, err
		}
		var file struct {
			Rule  int `yaml:"rule_id"`
			Tests []test
		}
		if err := yaml.UnmarshalWithOptions(text, &file, yaml.AllowDuplicateMapKey()); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		for _, test := range file.Tests {
			test.name = fmt.Sprintf("%d-%d", file.Rule, test.ID)
			all = append(all, test)
		}
	}
	return all, nil
}

func (o output) holdsFor(got answer) bool {
	isMissing := func(id int) bool { return !slices.Contains(got.rules, id) }
	isThere := func(id int) bool { return slices.Contains(got.rules, id) }
	return (o.Status == 0 || o.Status == got.status) &&
		!slices.ContainsFunc(o.Log.Expected, isMissing) && !slices.ContainsFunc(o.Log.Unexpected, isThere)
}

func or(text *string, fallback string) string {
	return *cmp.Or(text, &fallback)
}

// bytes gives the request as it goes on the wire.
func (i input) bytes() ([]byte, error) {
	if i.Encoded != "" {
		return base64.StdEncoding.DecodeString(i.Encoded)
	}
	data, given := expand(or(i.Data, "")), map[string]string{}
	head := fmt.Sprintf("%s %s %s\r\n", or(i.Method, "GET"), or(i.URI, "/"), or(i.Version, "HTTP/1.1"))
	for _, header := range i.Headers {
		name, value := fmt.Sprint(header.Key), fmt.Sprint(cmp.Or(header.Value, any("")))
		head += name + ": " + value + "\r\n"
		given[strings.ToLower(name)] = value
	}
	if i.Autocomplete != nil && !*i.Autocomplete {
		return []byte(head + "\r\n" + data), nil
	}
	if strings.HasPrefix(given["content-type"], "multipart/") {
		data = strings.ReplaceAll(strings.ReplaceAll(data, "\r\n", "\n"), "\n", "\r\n")
	}
	complete := func(name, value string) {
		if _, isGiven := given[strings.ToLower(name)]; !isGiven {
			head += name + ": " + value + "\r\n"
		}
	}
	complete("Connection", "close")
	if data != "" {
		complete("Content-Type", "application/x-www-form-urlencoded")
	}
	if data != "" || slices.Contains([]string{"POST", "PUT", "PATCH"}, or(i.Method, "")) {
		complete("Content-Length", fmt.Sprint(len(data)))
	}
	return []byte(head + "\r\n" + data), nil
}

// expand fills in the templates with which some tests make long bodies. Others attack templates.
func expand(data string) string {
	repeat := func(count int, text string) string { return strings.Repeat(text, count) }
	parsed, err := template.New("").Funcs(template.FuncMap{"repeat": repeat}).Parse(data)
	var made strings.Builder
	if !strings.Contains(data, "| repeat") || err != nil || parsed.Execute(&made, nil) != nil {
		return data
	}
	return made.String()
}
