# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'gatewright_requests_total{route="orders",status="200"}', values: 0+90x20 }
      - { series: 'gatewright_requests_total{route="orders",status="503"}', values: 0+10x20 }
      - { series: 'gatewright_requests_total{route="stock",status="200"}', values: 0+99x20 }
      - { series: 'gatewright_requests_total{route="stock",status="500"}', values: 0+1x20 }
      - { series: 'gatewright_upstream_breaker_state{upstream="orders",state="closed"}', values: 1 1 0x18 }
      - { series: 'gatewright_upstream_breaker_state{upstream="stock",state="closed"}', values: 1 0 0 1x17 }
      - { series: 'gatewright_acme_failing{domain="shop.test"}', values: 1x20 }
      - { series: 'gatewright_acme_failing{domain="api.test"}', values: 1 1 0x18 }
    alert_rule_test:
      - eval_time: 15m
        alertname: GatewrightCertificateOrderFails
        exp_alerts:
          - exp_labels: { severity: warning, domain: shop.test }
            exp_annotations: { summary: "No new certificate for shop.test; the log says why" }
      - eval_time: 15m
        alertname: GatewrightServerErrors
        exp_alerts:
          - exp_labels: { severity: critical, route: orders }
            exp_annotations: { summary: "Over 5% of orders's requests get a 5xx" }
      - eval_time: 15m
        alertname: GatewrightBreakerOpen
        exp_alerts:
          - exp_labels: { severity: warning, upstream: orders, state: closed }
            exp_annotations: { summary: "The breaker of orders does not close" }
  # The clock stands at 0. In days, these last from -355 to 10, -350 to 15, -1 to 2, and -91 to -1.
  - interval: 1m
    input_series:
      - { series: 'gatewright_certificate_start_timestamp_seconds{file="soon.pem"}', values: "-30672000" }
      - { series: 'gatewright_certificate_expiry_timestamp_seconds{file="soon.pem"}', values: "864000" }
      - { series: 'gatewright_certificate_start_timestamp_seconds{file="later.pem"}', values: "-30240000" }
      - { series: 'gatewright_certificate_expiry_timestamp_seconds{file="later.pem"}', values: "1296000" }
      - { series: 'gatewright_certificate_start_timestamp_seconds{file="short.pem"}', values: "-86400" }
      - { series: 'gatewright_certificate_expiry_timestamp_seconds{file="short.pem"}', values: "172800" }
      - { series: 'gatewright_certificate_start_timestamp_seconds{file="old.pem"}', values: "-7862400" }
      - { series: 'gatewright_certificate_expiry_timestamp_seconds{file="old.pem"}', values: "-86400" }
    alert_rule_test:
      - eval_time: 0m
        alertname: GatewrightCertificateExpiresSoon
        exp_alerts:
          - exp_labels: { severity: warning, file: soon.pem }
            exp_annotations: { summary: "soon.pem expires in 10d 0h 0m 0s" }
      - eval_time: 0m
        alertname: GatewrightCertificateExpired
        exp_alerts:
          - exp_labels: { severity: critical, file: old.pem }
            exp_annotations: { summary: "old.pem has expired" }
