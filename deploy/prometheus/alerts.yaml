# These rules take the scrape job to be named edged, and the nodes of one job to form one mesh.
groups:
  - name: edged
    rules:
      - alert: EdgedDown
        expr: up{job="edged"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check the process and the admin token."

      - alert: EdgedServerErrors
        expr: |
          sum by (job, instance) (rate(edged_responses_total{status="5xx"}[5m]))
            / (sum by (job, instance) (rate(edged_responses_total[5m])) > 1) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers {{ $value | humanizePercentage }} of requests with a 5xx."

      - alert: EdgedOriginDown
        expr: edged_origin_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds {{ $labels.server }} unhealthy."

      - alert: EdgedCertificateExpiring
        expr: edged_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} serves {{ $labels.file }}, which has less than a week left."

      - alert: EdgedCertificateRefused
        expr: edged_certificate_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use the renewed {{ $labels.file }}. Its log says why."

      - alert: EdgedDiskFailing
        expr: edged_disk_failing == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its disk tier. Its log says why."

      - alert: EdgedRedisDown
        expr: edged_redis_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, so it has only its hot tier."

      - alert: EdgedRedisLosesContent
        expr: |
          rate(edged_evictions_total{reason="lost"}[5m]) + ignoring (reason)
            rate(edged_redis_write_errors_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The Redis of {{ $labels.instance }} drops or refuses objects. Check its maxmemory."

      - alert: EdgedSlowHits
        expr: |
          histogram_quantile(0.99,
            sum by (job, instance, le) (rate(edged_request_duration_seconds_bucket{outcome="hit"}[5m]))
          ) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the hits on {{ $labels.instance }} take 100 ms. Check its CPU and its Redis."

      # Each node is judged by its own objective. The freshness policies give up hits on purpose.
      - alert: EdgedWorseThanLru
        expr: |
          (
            (
              sum by (job, instance) (rate(edged_shadow_lru_requests_total[30m]))
                - sum by (job, instance) (rate(edged_shadow_lru_misses_total[30m]))
                - sum by (job, instance) (rate(edged_requests_total{outcome=~"hit|stale"}[30m]))
            ) / sum by (job, instance) (rate(edged_requests_total{outcome!="rejected"}[30m])) > 0.05
              and on (job, instance) edged_info{objective=~"requests|balanced", policy!~"fresh-.*"}
            or
            (
              sum by (job, instance) (rate(edged_shadow_lru_bytes_total[30m]))
                - sum by (job, instance) (rate(edged_shadow_lru_miss_bytes_total[30m]))
                - sum by (job, instance) (rate(edged_response_bytes_total{outcome=~"hit|stale"}[30m]))
            ) / sum by (job, instance) (rate(edged_response_bytes_total{outcome!="rejected"}[30m])) > 0.05
              and on (job, instance) edged_info{objective=~"bytes|balanced", policy!~"fresh-.*"}
          )
            and on (job, instance) rate(edged_shadow_lru_requests_total[30m]) > 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is over 5 points behind LRU. Compare policies with edged replay."

      - alert: EdgedPlansFail
        expr: increase(edged_plan_failures_total[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The planner of {{ $labels.instance }} keeps failing. Its log says why."

      - alert: EdgedWorkersRestart
        expr: increase(edged_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Workers of {{ $labels.instance }} keep ending. Its log says why."

      - alert: EdgedReloadFailed
        expr: increase(edged_reload_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused new settings, and would not start with them. Run edged check."

  - name: edged-mesh
    rules:
      # A node that is down is not counted, so it raises EdgedDown alone.
      - alert: EdgedMeshSplit
        expr: edged_mesh_peers < on (job) group_left count by (job) (edged_mesh_peers) - 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not hear every live node, so purges are held up."

      - alert: EdgedMeshLossy
        expr: edged_mesh_reliability < 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears only {{ $value | humanizePercentage }} of the broadcasts."

      - alert: EdgedMeshWrongKey
        expr: rate(edged_mesh_datagrams_dropped_total{reason="forged"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets datagrams that its EDGED_MESH_KEY does not open."

      - alert: EdgedMeshProblem
        expr: edged_mesh_problem{cause!="wrong-key"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.cause }}. Its log and status page say more."

      - alert: EdgedPurgeGap
        expr: increase(edged_mesh_purge_gaps_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} missed more purges than the log holds, and emptied its cache."
