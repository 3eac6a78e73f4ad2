server: { address: 127.0.0.1, port: "${PORT:8080}" }
shop:
  a: http://127.0.0.1:${A_PORT:8081}
  b: http://127.0.0.1:${B_PORT:8082}
  dead: http://127.0.0.1:${DEAD_PORT:1}
  open-paths: /open/**, /limited/**, /down/**, /sorry, /either/**
spring:
  application:
    name: @artifactId@
  data.redis: { host: 127.0.0.1, port: "${REDIS_PORT:6379}" }
  security.oauth2.resourceserver.jwt.public-key-location: file:public.pem
  cloud.gateway.server.webflux:
    default-filters: ["AddRequestHeader=X-Default, yes"]
    routes:
      - { id: listed, uri: "${shop.b}", predicates: ["Path=/open/listed,/open/java"] }
      - { id: rest, uri: "${shop.a}", predicates: ["Path=/**"], order: 10 }
