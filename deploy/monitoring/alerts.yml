groups:
  - name: gatewright
    rules:
      - alert: GatewrightDown
        expr: up{job="gatewright"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: GatewrightServerErrors
        expr: >-
          sum by (route) (rate(gatewright_requests_total{status=~"5.."}[5m]))
          / sum by (route) (rate(gatewright_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Over 5% of {{ $labels.route }}'s requests get a 5xx" }
      - alert: GatewrightSlowFilters
        expr: >-
          histogram_quantile(0.99,
            sum by (route, le) (rate(gatewright_request_overhead_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The gateway adds over 100 ms to 1% of {{ $labels.route }}'s requests" }
      - alert: GatewrightNoHealthyEndpoint
        expr: gatewright_upstream_endpoints{state="healthy"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.upstream }} has no healthy endpoint" }
      - alert: GatewrightBreakerOpen
        expr: gatewright_upstream_breaker_state{state="closed"} == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The breaker of {{ $labels.upstream }} does not close" }
      - alert: GatewrightPluginFails
        expr: sum by (plugin, cause) (rate(gatewright_plugin_failures_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.plugin }} keeps failing: {{ $labels.cause }}" }
      - alert: GatewrightCandidateWithdrawn
        expr: gatewright_plugin_candidate_withdrawn == 1
        labels: { severity: warning }
        annotations: { summary: "The candidate of {{ $labels.plugin }} was withdrawn" }
      - alert: GatewrightReloadFailed
        expr: gatewright_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} serves an older configuration, and could not restart" }
      # The last 14 days, or the last fifth of the life of a certificate that is renewed more often.
      - alert: GatewrightCertificateExpiresSoon
        expr: >-
          gatewright_certificate_expiry_timestamp_seconds - time() > 0
          < clamp_max((gatewright_certificate_expiry_timestamp_seconds
            - gatewright_certificate_start_timestamp_seconds) / 5, 14 * 86400)
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.file }} expires in {{ $value | humanizeDuration }}" }
      - alert: GatewrightCertificateExpired
        expr: gatewright_certificate_expiry_timestamp_seconds <= time()
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.file }} has expired" }
      - alert: GatewrightCertificateOrderFails
        expr: gatewright_acme_failing == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "No new certificate for {{ $labels.domain }}; the log says why" }
      - alert: GatewrightDeadRequests
        expr: gatewright_outbox_entries{state="dead"} > 0
        labels: { severity: warning }
        annotations: { summary: "The outbox has given up on requests for {{ $labels.upstream }}" }
      - alert: GatewrightRedisAway
        expr: gatewright_redis_reachable == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot reach Redis" }
      - alert: GatewrightLosesLogLines
        expr: increase(gatewright_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The stdout of {{ $labels.instance }} is slow, full or closed" }
      - alert: GatewrightNearALimit
        expr: >-
          process_open_fds{job="gatewright"} / process_max_fds > 0.8
          or gatewright_sandbox_memory_bytes / gatewright_sandbox_memory_limit_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is short of descriptors or plugin memory" }
