server:
  address: 127.0.0.1
  port: ${PORT:8080}
a: http://127.0.0.1:${A_PORT:8081}
b: http://127.0.0.1:${B_PORT:8082}
spring:
  cloud:
    gateway:
      server:
        webflux:
          filter.local-response-cache.enabled: true
          global-filter.local-response-cache.enabled: false
          routes:
            - id: request-headers
              uri: ${a}
              predicates: ["Path=/request-headers/{segment}"]
              filters:
                - AddRequestHeader=X-Add, blue-{segment}
                - SetRequestHeader=X-Set, green
                - RemoveRequestHeader=X-Remove
                - MapRequestHeader=X-From, X-To
                - AddRequestHeadersIfNotPresent=X-Absent:one,X-Absent:two,X-Other:{segment}
            - id: response-headers
              uri: ${a}
              predicates: ["Path=/response-headers/{segment}"]
              filters:
                - AddResponseHeader=X-Add, blue-{segment}
                - AddResponseHeader=X-Absent, red, false
                - SetResponseHeader=X-Set, green
                - RemoveResponseHeader=X-Remove
                - RewriteResponseHeader=X-Rewrite, password=[^&]+, password=***
                - DedupeResponseHeader=X-First X-Also-First
                - DedupeResponseHeader=X-Last, RETAIN_LAST
                - DedupeResponseHeader=X-Unique, RETAIN_UNIQUE
            - { id: location, uri: "${a}", predicates: ["Path=/location/**, /v1/location/**"], filters: [RewriteLocationResponseHeader] }
            - { id: location-kept, uri: "${a}", predicates: ["Path=/location-kept"], filters: ["RewriteLocationResponseHeader=NEVER_STRIP, Link-To, shop.test"] }
            - { id: secure, uri: "${a}", predicates: ["Path=/secure"], filters: [SecureHeaders] }
            - id: less-secure
              uri: ${a}
              predicates: ["Path=/less-secure"]
              filters:
                - name: SecureHeaders
                  args: { disable: "x-frame-options,referrer-policy", enable: permissions-policy }
            - { id: add-parameter, uri: "${a}", predicates: ["Path=/add-parameter/{id}"], filters: ["AddRequestParameter=item, a-{id}"] }
            - { id: remove-parameter, uri: "${a}", predicates: ["Path=/remove-parameter"], filters: ["RemoveRequestParameter=item"] }
            - { id: rewrite-parameter, uri: "${a}", predicates: ["Path=/rewrite-parameter"], filters: ["RewriteRequestParameter=item, fall"] }
            - { id: strip, uri: "${a}", predicates: ["Path=/strip/**"], filters: ["StripPrefix=2"] }
            - { id: prefix, uri: "${a}", predicates: ["Path=/prefix/**"], filters: ["PrefixPath=/mine", "PrefixPath=/never"] }
            - { id: set-path, uri: "${a}", predicates: ["Path=/set-path/{id}"], filters: ["SetPath=/items/{id}/x"] }
            - id: rewrite
              uri: ${a}
              predicates: ["Path=/rewrite/**"]
              filters:
                - RewritePath=/rewrite/?(?<segment>.*), /$\{segment}
            - id: rewrite-all
              uri: ${a}
              predicates: ["Path=/numbers/**"]
              filters:
                - RewritePath=(\d+), n$1x
            - id: rewrite-unescaped
              uri: ${a}
              predicates: ["Path=/unescaped/**"]
              filters:
                - RewritePath=/unescaped/(?<segment>.*), /v2/${segment}
            - { id: redirect, uri: "no://op", predicates: ["Path=/redirect"], filters: ["RedirectTo=302, https://shop.test/new"] }
            - { id: redirect-query, uri: "${a}", predicates: ["Path=/redirect-query"], filters: ["RedirectTo=MOVED_PERMANENTLY, https://shop.test/new, true"] }
            - { id: status, uri: "${a}", predicates: ["Path=/status"], filters: ["SetStatus=I_AM_A_TEAPOT"] }
            - { id: answer, uri: "no://op", predicates: ["Path=/answer"], filters: ["SetStatus=410"] }
            - { id: preserve-host, uri: "${a}", predicates: ["Path=/preserve-host"], filters: [PreserveHostHeader] }
            - { id: set-host, uri: "${a}", predicates: ["Path=/set-host"], filters: ["SetRequestHostHeader=orders.test"] }
            - id: set-uri
              uri: ${a}
              predicates: ["Path=/set-uri/{id}"]
              filters:
                - name: SetRequestUri
                  args:
                    template: ${b}/other/{id}?from=gateway
            - id: size
              uri: ${a}
              predicates: ["Path=/size"]
              filters: [{ name: RequestSize, args: { maxSize: 10 } }]
            - { id: header-size, uri: "${a}", predicates: ["Path=/header-size"], filters: ["RequestHeaderSize=60B"] }
            - { id: json, uri: "${a}", predicates: ["Path=/json"], filters: ["RemoveJsonAttributesResponseBody=pin, name"] }
            - { id: json-nested, uri: "${a}", predicates: ["Path=/json-nested"], filters: ["RemoveJsonAttributesResponseBody=pin, true"] }
            - { id: cache, uri: "${a}", predicates: ["Path=/cache/**"], filters: ["LocalResponseCache=30m,5MB"] }
            - { id: session, uri: "${a}", predicates: ["Path=/session"], filters: [SaveSession] }
            - { id: doubled, uri: "${a}", predicates: ["Path=/acl/**"], filters: ["RewritePath=/acl,/acl/"] }
