# For trying things out on one machine: Keycloak is in development mode, and nothing has TLS.
name: gatewright

services:
  gateway:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    environment:
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set it in .env}
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      # The folder, since a mounted file stays the old one when an editor replaces it.
      - ./gateway:/etc/gatewright:ro
      - gateway-data:/var/lib/gatewright
      - gateway-cache:/var/cache/gatewright
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # More than server.drain-timeout.
    stop_grace_period: 35s
    depends_on: [redis, keycloak, backend]

  redis:
    image: redis:7.4
    command:
      - redis-server
      - --requirepass
      - ${REDIS_PASSWORD:?set it in .env}
      - --appendonly
      - "yes"
      - --maxmemory-policy
      - noeviction
    volumes:
      - redis-data:/data

  keycloak:
    image: quay.io/keycloak/keycloak:26.7.3
    command: [start-dev, --import-realm]
    environment:
      # Its tokens name this address, whichever one it is called at.
      KC_HOSTNAME: http://localhost:8180
      KC_BOOTSTRAP_ADMIN_USERNAME: admin
      KC_BOOTSTRAP_ADMIN_PASSWORD: ${KEYCLOAK_ADMIN_PASSWORD:?set it in .env}
      ADA_PASSWORD: ${ADA_PASSWORD:?set it in .env}
    ports:
      - 127.0.0.1:8180:8080
    volumes:
      - ./shop-realm.json:/opt/keycloak/data/import/shop-realm.json:ro

  # Answers with the request that it got.
  backend:
    image: traefik/whoami:v1.11

volumes:
  gateway-data:
  gateway-cache:
  redis-data:
