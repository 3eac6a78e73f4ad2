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
    alert_rule_test:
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
