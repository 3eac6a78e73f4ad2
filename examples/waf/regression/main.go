// Sends the Core Rule Set's tests of requests to a gateway that serves this folder's gateway.toml, and
// to Coraza's own middleware in this process. It prints the tests that only one of the two passes.
package main

import (
	"bufio"
	_ "embed"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"waf/rules"

	"github.com/corazawaf/coraza/v3"
	middleware "github.com/corazawaf/coraza/v3/http"
	"github.com/corazawaf/coraza/v3/types"
)

//go:embed directives.conf
var directives string

// answer has the status 0 if none came.
type answer struct {
	status int
	rules  []int
}

// native is Coraza behind Go's own server. It is asked one request at a time.
type native struct {
	address string
	lock    sync.Mutex
	matched []int
}

func startNative() (*native, error) {
	server := &native{}
	config, err := rules.Config(rules.Settings{
		ParanoiaLevel: 4, Threshold: 5, DetectOnly: true, Directives: directives,
		Methods: []string{"GET", "HEAD", "POST", "OPTIONS"},
	})
	if err != nil {
		return nil, err
	}
	waf, err := coraza.NewWAF(config.WithErrorCallback(func(match types.MatchedRule) {
		server.lock.Lock()
		defer server.lock.Unlock()
		server.matched = append(server.matched, match.Rule().ID())
	}))
	if err != nil {
		return nil, err
	}
	ok := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	server.address = httptest.NewServer(middleware.WrapHandler(waf, ok)).Listener.Addr().String()
	return server, nil
}

func (n *native) ask(request []byte) answer {
	got := send(n.address, request)
	n.lock.Lock()
	defer n.lock.Unlock()
	got.rules, n.matched = n.matched, nil
	return got
}

func send(address string, request []byte) (got answer) {
	connection, err := net.Dial("tcp", address)
	if err != nil {
		log.Fatal(err)
	}
	defer connection.Close()
	// A request that promises more than it sends is never answered.
	connection.SetDeadline(time.Now().Add(2*time.Second + time.Duration(len(request))*time.Millisecond))
	connection.Write(request)
	response, err := http.ReadResponse(bufio.NewReader(connection), &http.Request{Method: "HEAD"})
	if err != nil {
		return got
	}
	io.Copy(io.Discard, response.Body)
	for id := range strings.SplitSeq(response.Header.Get("X-Rules"), ",") {
		if number, err := strconv.Atoi(id); err == nil {
			got.rules = append(got.rules, number)
		}
	}
	got.status = response.StatusCode
	return got
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: regression GATEWAY-PORT")
	}
	gateway := "127.0.0.1:" + os.Args[1]
	tests, err := requestTests()
	if err != nil {
		log.Fatal(err)
	}
	server, err := startNative()
	if err != nil {
		log.Fatal(err)
	}
	var agree, sameRules, passHere, passNatively int
	for _, test := range tests {
		here, natively, isSame, last := true, true, true, ""
		for _, stage := range test.Stages {
			request, err := stage.Input.bytes()
			if err != nil {
				log.Fatalf("%s: %v", test.name, err)
			}
			var ours answer
			var both sync.WaitGroup
			both.Go(func() { ours = send(gateway, request) })
			theirs := server.ask(request)
			both.Wait()
			here, natively = here && stage.Output.holdsFor(ours), natively && stage.Output.holdsFor(theirs)
			isSame = isSame && slices.Equal(slices.Compact(ours.rules), slices.Compact(theirs.rules))
			last = fmt.Sprintf("here %v, natively %v", ours, theirs)
		}
		if here != natively {
			fmt.Printf("differs %s: passes here: %t; %s\n", test.name, here, last)
		}
		agree, sameRules = agree+count(here == natively), sameRules+count(isSame)
		passHere, passNatively = passHere+count(here), passNatively+count(natively)
	}
	fmt.Printf("tests %d agree %d same-rules %d pass-here %d pass-natively %d\n", len(tests), agree, sameRules, passHere, passNatively)
}

func count(holds bool) int {
	if holds {
		return 1
	}
	return 0
}
