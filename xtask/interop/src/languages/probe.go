// Takes the place of a new project's filter, and uses one part of the interface for each path.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"time"

	gw "gatewright"
)

type settings struct {
	BlockedAgents []string `setting:",required"`
	Step          int64    `default:"1"`
	Broken        bool
}

type probe struct {
	step      int64
	isCounted bool
	// kept gives the collector live data to trace.
	kept [64][]string
}

func init() {
	gw.Register(func(settings settings) (*probe, error) {
		if settings.Broken {
			panic("no good")
		}
		return &probe{step: settings.Step}, errors.Join(gw.RequireIssuer("test"), gw.Every(time.Hour, false))
	})
}

func answer(values ...any) *gw.Reply {
	return &gw.Reply{Status: 200, Body: []byte(strings.TrimSpace(fmt.Sprintln(values...)))}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func digit(holds bool) int { return map[bool]int{true: 1}[holds] }

func (p *probe) OnRequest(e *gw.Exchange) (*gw.Reply, error) {
	query, _ := e.Query()
	switch e.PathParam("what") {
	case "token":
		claims, err := gw.Verify("test", e.Request.Header("token"))
		if bad := gw.TokenError(""); errors.As(err, &bad) {
			return e.Problem(401, "bad token"), nil
		}
		subject, _ := claims.Text("/sub")
		return answer(subject), err
	case "body":
		var order map[string]any
		err := json.Unmarshal(must(e.Request.Body()), &order)
		order["seen"] = true
		return nil, errors.Join(err, e.Request.SetBody(must(json.Marshal(order))))
	case "stream":
		return nil, e.Request.Stream([]byte(">"))
	case "store":
		count := must(gw.Own.Increment("count", p.step, 0))
		err := gw.Own.Set("last", fmt.Append(nil, count), time.Minute)
		return answer(string(must(gw.Own.Get("last")))), err
	case "limiter":
		return answer(must(gw.Bucket{PerSecond: 0.001, Capacity: 5}.Take("all", 1)).Remaining), nil
	case "outbound":
		call := gw.Call{Upstream: "backend", Method: "POST", PathAndQuery: "/" + query, Body: []byte("ping")}
		return answer(string(must(gw.Send(call)).Body)), nil
	case "ungranted":
		_, err := gw.Store("other").Get("key")
		return nil, err
	case "network":
		_, err := net.Dial("tcp", "127.0.0.1:"+query)
		return nil, err
	case "random":
		return answer(rand.Uint64(), rand.Uint64()), nil
	case "parallel":
		call := gw.Call{Upstream: "backend", Headers: gw.Fields{{Name: "x-a", Value: "b"}}, Timeout: time.Minute}
		answers := must(gw.SendAll(call, call))
		return answer(string(answers[0].Reply.Body), string(answers[1].Reply.Body)), nil
	case "trailers":
		// They come after the body, which would stream past before the response.
		_, err := e.Request.Trailers()
		return nil, err
	case "file":
		whole := must(os.ReadFile("/files/data"))
		if int64(len(whole)) != must(gw.FileSize("data")) {
			return nil, errors.New("the two sizes differ")
		}
		return answer(string(must(gw.ReadFileAt("data", 2, 3)))), nil
	case "caller":
		plan, _ := must(gw.CallerClaims()).Text("/plan")
		return answer(e.Caller().Subject, plan), e.SetReason("as asked")
	case "state":
		bucket := gw.Bucket{PerSecond: 0.001, Capacity: 5}
		err := errors.Join(bucket.Charge("debt", 6), gw.OwnDurable.Set("kept", nil, 0))
		isAllowed := must(bucket.Take("debt", 0)).Allowed
		first, second := must(gw.Lease("one", 1)), must(gw.Lease("one", 1))
		return answer(digit(isAllowed), digit(first), digit(second), must(gw.OwnDurable.Keys("k", ""))[0]), err
	case "streamed":
		return answer("own"), e.StreamReply([]byte("!"))
	case "rest":
		return rest(e)
	case "heavy":
		return p.heavy(e)
	case "throw":
		panic("no good")
	}
	return nil, nil
}

// rest makes the calls that no other path does, and answers with what they gave.
func rest(e *gw.Exchange) (*gw.Reply, error) {
	err := errors.Join(
		e.SetMethod("PUT"), e.SetAuthority("other"), e.SetPath("/a%20b"), e.SetQuery("c=d"),
		e.SetUpstream("backend"), e.EndStreamsAfter(time.Hour), e.SetAttribute("note", "\xff"),
		e.Request.SetHeader("x-a", "1"), e.Request.AddHeader("x-a", "2"), e.Request.RemoveHeader("token"),
		gw.Own.Delete("swapped"),
	)
	gw.Count("calls", 2, "kind", "rest")
	gw.Observe("size", 1.5)
	gw.Log(gw.Warn, "the rest", "whole", -7, "part", 1.5, "flag", true, "method", gw.Property("request.method"))
	query, _ := e.Query()
	note, _ := e.Attribute("note")
	claims := must(gw.CallerClaims())
	return answer(
		e.Method(), e.Scheme(), e.Authority(), e.Path(), query, e.ClientIP(), e.RouteID() != "", e.Status(),
		e.Elapsed() > 0, note, e.Request.HeaderValues("x-a"), e.Request.Headers().Get("X-A"), gw.Enabled(gw.Failure),
		must(gw.Own.Swap("swapped", nil, []byte("a"), 0)), must(gw.Own.Swap("swapped", nil, []byte("b"), 0)),
		claims.Texts("/roles"), string(claims.JSONAt("/roles")), len(claims.JSON()) > 0,
	), err
}

// heavy copies all of a request in, and keeps some of it.
func (p *probe) heavy(e *gw.Exchange) (*gw.Reply, error) {
	if !p.isCounted {
		p.isCounted = must(gw.Own.Increment("instances", 1, 0)) > 0
	}
	seen := []string{string(must(e.Request.Body()))}
	for _, header := range e.Request.Headers() {
		seen = append(seen, header.Value)
	}
	p.kept[rand.N(len(p.kept))] = seen
	if len(seen[0]) > 0 && seen[0] != strings.Repeat(e.Request.Header("x-large"), 4) {
		return nil, errors.New("the body is not the header, four times")
	}
	return answer(string(must(gw.Own.Get("instances")))), nil
}

func (p *probe) OnResponse(e *gw.Exchange) (*gw.Reply, error) {
	switch e.PathParam("what") {
	case "body":
		return nil, e.Response.SetBody(fmt.Appendf(nil, "[%s]", must(e.Response.Body())))
	case "stream":
		return nil, e.Response.Stream([]byte("<"))
	case "drain":
		return nil, e.StreamResponseToEnd(nil)
	case "trailers":
		return nil, errors.Join(e.SetStatus(200), e.Response.SetTrailers(must(e.Request.Trailers())))
	}
	if e.Status() == 429 {
		return nil, e.Forward("backend", "/again", nil)
	}
	return nil, nil
}

func (p *probe) OnAttempt(e *gw.Exchange) error { return e.Request.AddHeader("x-attempt", "signed") }

func (p *probe) OnMessage(_ *gw.Exchange, sender gw.Side, message gw.SocketMessage) (gw.Action, error) {
	switch string(message.Data) {
	case "drop":
		return gw.Drop(), nil
	case "who":
		return gw.Replace(gw.SocketMessage{Data: []byte([]string{"request", "response"}[sender])}), nil
	case "close":
		return gw.Close(4000, "as asked"), nil
	}
	return gw.Pass(), nil
}

func (p *probe) OnTimer() error {
	_, err := gw.Own.Increment("runs", 1, 0)
	return err
}

func (p *probe) OnShutdown() error {
	_, err := gw.Own.Increment("runs", 10, 0)
	return err
}

func (p *probe) OnBody(_ gw.Side, body *gw.Stream, state []byte) error {
	must(io.Copy(body, body))
	must(body.Write(state))
	return errors.Join(body.SetTrailers(must(body.Trailers())), body.SetAttribute("read", "all"))
}

func (p *probe) OnComplete(e *gw.Exchange) {
	switch e.PathParam("what") {
	case "late":
		panic("too late")
	case "drain":
		read, _ := e.Attribute("read")
		must(0, gw.Own.Set("read", []byte(read), 0))
	}
}

func main() {}
