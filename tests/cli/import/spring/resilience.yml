server: { address: 127.0.0.1, port: "${PORT:8080}" }
a: http://127.0.0.1:${A_PORT:8081}
b: http://127.0.0.1:${B_PORT:8082}
dead: http://127.0.0.1:${DEAD_PORT:8083}
spring:
  data.redis: { host: 127.0.0.1, port: "${REDIS_PORT:6379}" }
  cloud:
    discovery.client.simple.instances.stock:
      - uri: ${b}
    gateway.server.webflux:
      httpclient.response-timeout: 2s
      routes:
        - { id: plain, uri: "${a}", predicates: ["Path=/plain"] }
        - { id: balanced, uri: "lb://stock", predicates: ["Path=/stock/**"] }
        - { id: hasty, uri: "${a}", predicates: ["Path=/hasty"], metadata: { response-timeout: 500 } }
        - { id: retry, uri: "${a}", predicates: ["Path=/retry"], filters: [Retry] }
        - id: retry-some
          uri: ${a}
          predicates: ["Path=/retry-some"]
          filters:
            - name: Retry
              args:
                retries: 2
                series: ""
                statuses: BAD_GATEWAY,CONFLICT
                methods: [GET, POST]
                backoff: { firstBackoff: 10ms, maxBackoff: 50ms, factor: 2, basedOnPreviousValue: false }
        - id: to-spare
          uri: ${a}
          predicates: ["Path=/to-spare/**"]
          filters:
            - name: CircuitBreaker
              args: { name: patient, fallbackUri: "forward:/spare/sorry", statusCodes: [503] }
        - id: dead-to-spare
          uri: ${dead}
          predicates: ["Path=/dead"]
          filters:
            - name: CircuitBreaker
              args: { fallbackUri: "forward:/spare/sorry" }
        - { id: spare, uri: "${b}", predicates: ["Path=/spare/**"], filters: ["StripPrefix=1"] }
        - { id: opens, uri: "${a}", predicates: ["Path=/opens"], filters: ["CircuitBreaker=quick"] }
        - { id: opens-too, uri: "${a}", predicates: ["Path=/opens-too"], filters: ["CircuitBreaker=quick"] }
        - id: limited
          uri: ${a}
          predicates: ["Path=/limited"]
          filters:
            - name: RequestRateLimiter
              args:
                key-resolver: "#{@ipKeyResolver}"
                redis-rate-limiter.replenishRate: 1
                redis-rate-limiter.burstCapacity: 3000
                redis-rate-limiter.requestedTokens: 1000
interop.limit-by-address: true
resilience4j:
  circuitbreaker:
    configs:
      small: { slidingWindowSize: 2, failureRateThreshold: 100 }
    instances:
      quick: { baseConfig: small, waitDurationInOpenState: PT10M }
  timelimiter:
    instances:
      quick.timeout-duration: 500ms
