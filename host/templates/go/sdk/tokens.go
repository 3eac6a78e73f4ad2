package gatewright

// Claims are a verified token's payload, addressed by JSON pointer: "/realm_access/roles". They serve
// until the hook returns.
type Claims struct{ handle uint32 }

// openClaims are released when the hook returns.
var openClaims []*Claims

func adoptClaims(handle uint32) *Claims {
	openClaims = append(openClaims, &Claims{handle})
	return openClaims[len(openClaims)-1]
}

func releaseClaims() {
	for _, claims := range openClaims {
		dropClaims(claims.handle)
		// The handle may soon stand for another caller's claims.
		claims.handle = 0
	}
	openClaims = nil
}

func verified() (*Claims, error) {
	switch result := returned(); {
	case !result.isSet(0):
		return adoptClaims(result.u32(4)), nil
	case !result.isSet(4):
		return nil, TokenError(result.text(8))
	default:
		return nil, result.error(8)
	}
}

// Verify checks a token as [issuers.NAME] says. A bad one gives a [TokenError].
func Verify(issuer, token string) (*Claims, error) {
	jwtVerify(valid(issuer), valid(token), out())
	return verified()
}

// Introspect is as [Verify], and the issuer must say that the token is still active.
func Introspect(issuer, token string) (*Claims, error) {
	jwtIntrospect(valid(issuer), valid(token), out())
	return verified()
}

// CallerClaims are those by which a filter has named the caller, or nil.
func CallerClaims() (*Claims, error) {
	jwtCallerClaims(out())
	return outcome(returned(), func(result place, offset uint32) *Claims {
		if !result.isSet(offset) {
			return nil
		}
		return adoptClaims(result.u32(offset + 4))
	})
}

// RequireIssuer, while the filter is configured, fails unless the issuer exists and is granted.
func RequireIssuer(name string) error {
	jwtRequireIssuer(valid(name), out())
	return done()
}

// RequireIntrospection also fails unless the issuer has the settings that [Introspect] needs.
func RequireIntrospection(issuer string) error {
	jwtRequireIntrospection(valid(issuer), out())
	return done()
}

// Text is a string, a number or a boolean.
func (c *Claims) Text(pointer string) (string, bool) {
	claimsText(c.handle, valid(pointer), out())
	return returned().optionalText(0)
}

// Texts are an array's strings, or a lone string.
func (c *Claims) Texts(pointer string) []string {
	claimsTexts(c.handle, valid(pointer), out())
	return returned().texts(0)
}

// JSON is the whole payload.
func (c *Claims) JSON() []byte {
	claimsJSON(c.handle, out())
	return returned().bytes(0)
}

// JSONAt is any claim, or nil.
func (c *Claims) JSONAt(pointer string) []byte {
	claimsJSONAt(c.handle, valid(pointer), out())
	return returned().optionalBytes(0)
}
