# For `promtool test rules`. In each case, node a has the fault and the others come close to it.
rule_files: [../../deploy/prometheus/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a node that stays down, and one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="edged", instance="a"}', values: 1 0 0 0}
      - {series: 'up{job="edged", instance="b"}', values: 1 1 0 0}
      - {series: 'up{job="other", instance="c"}', values: 0 0 0 0}
    alert_rule_test:
      - alertname: EdgedDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: edged, instance: a}
            exp_annotations: {summary: a cannot be scraped. Check the process and the admin token.}

  - name: many errors, few errors, and hardly any traffic
    interval: 1m
    input_series:
      - {series: 'edged_responses_total{instance="a", status="2xx"}', values: 0+900x10}
      - {series: 'edged_responses_total{instance="a", status="5xx"}', values: 0+100x10}
      - {series: 'edged_responses_total{instance="b", status="2xx"}', values: 0+960x10}
      - {series: 'edged_responses_total{instance="b", status="5xx"}', values: 0+40x10}
      - {series: 'edged_responses_total{instance="c", status="5xx"}', values: 0+1x10}
    alert_rule_test:
      - alertname: EdgedServerErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: a answers 10% of requests with a 5xx.}

  - name: certificates with six and eight days left, a bad renewal, and one that was only half written
    interval: 1m
    input_series:
      - {series: 'edged_certificate_expiry_timestamp_seconds{instance="a", file="a.pem"}', values: 518400x6}
      - {series: 'edged_certificate_expiry_timestamp_seconds{instance="a", file="b.pem"}', values: 691200x6}
      - {series: 'edged_certificate_refused{instance="a", file="a.pem"}', values: 1x6}
      - {series: 'edged_certificate_refused{instance="a", file="b.pem"}', values: 0 0 0 0 0 1 1}
    alert_rule_test:
      - alertname: EdgedCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, file: a.pem}
            exp_annotations: {summary: "a serves a.pem, which has less than a week left."}
      - alertname: EdgedCertificateRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, file: a.pem}
            exp_annotations: {summary: a cannot use the renewed a.pem. Its log says why.}

  - name: an origin and a Redis that stay down, and ones that come back
    interval: 1m
    input_series:
      - {series: 'edged_origin_up{instance="a", server="http://one"}', values: 1 0 0 0}
      - {series: 'edged_origin_up{instance="a", server="http://two"}', values: 0 0 1 0}
      - {series: 'edged_redis_up{instance="a"}', values: 1 0 0 0}
      - {series: 'edged_redis_up{instance="b"}', values: 0 0 1 0}
    alert_rule_test:
      - alertname: EdgedOriginDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, server: "http://one"}
            exp_annotations: {summary: "a finds http://one unhealthy."}
      - alertname: EdgedRedisDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot reach Redis, so it has only its hot tier."}

  - name: a disk that fails, and one that stalled once
    interval: 1m
    input_series:
      - {series: 'edged_disk_failing{instance="a"}', values: 1x5}
      - {series: 'edged_disk_failing{instance="b"}', values: 0 0 0 1 0}
    alert_rule_test:
      - alertname: EdgedDiskFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot use its disk tier. Its log says why."}

  - name: a Redis that evicts, one that refuses, and one that lost its content once
    interval: 1m
    input_series:
      - {series: 'edged_evictions_total{instance="a", reason="lost"}', values: 0+5x20}
      - {series: 'edged_redis_write_errors_total{instance="a"}', values: 0x20}
      - {series: 'edged_evictions_total{instance="a2", reason="lost"}', values: 0x20}
      - {series: 'edged_redis_write_errors_total{instance="a2"}', values: 0+5x20}
      - {series: 'edged_evictions_total{instance="b", reason="lost"}', values: 0x17 1000x2}
      - {series: 'edged_evictions_total{instance="b", reason="capacity"}', values: 0+1000x20}
      - {series: 'edged_redis_write_errors_total{instance="b"}', values: 0x20}
    alert_rule_test:
      - alertname: EdgedRedisLosesContent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: The Redis of a drops or refuses objects. Check its maxmemory.}
          - exp_labels: {severity: warning, instance: a2}
            exp_annotations: {summary: The Redis of a2 drops or refuses objects. Check its maxmemory.}

  - name: slow hits, and slow misses
    interval: 1m
    input_series:
      - {series: 'edged_request_duration_seconds_bucket{instance="a", outcome="hit", le="0.1"}', values: 0+980x15}
      - {series: 'edged_request_duration_seconds_bucket{instance="a", outcome="hit", le="1.0"}', values: 0+1000x15}
      - {series: 'edged_request_duration_seconds_bucket{instance="a", outcome="hit", le="+Inf"}', values: 0+1000x15}
      - {series: 'edged_request_duration_seconds_bucket{instance="b", outcome="miss", le="0.1"}', values: 0x15}
      - {series: 'edged_request_duration_seconds_bucket{instance="b", outcome="miss", le="1.0"}', values: 0+1000x15}
      - {series: 'edged_request_duration_seconds_bucket{instance="b", outcome="miss", le="+Inf"}', values: 0+1000x15}
    alert_rule_test:
      - alertname: EdgedSlowHits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: Over 1% of the hits on a take 100 ms. Check its CPU and its Redis.}

  - name: behind LRU in the objective, in the other ratio, and for the sake of freshness
    interval: 1m
    input_series:
      - {series: 'edged_info{instance="a", policy="hazard", objective="requests"}', values: 1x70}
      - {series: 'edged_shadow_lru_requests_total{instance="a"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_misses_total{instance="a"}', values: 0+200x70}
      - {series: 'edged_requests_total{instance="a", outcome="hit"}', values: 0+700x70}
      - {series: 'edged_requests_total{instance="a", outcome="miss"}', values: 0+300x70}
      - {series: 'edged_info{instance="a2", policy="hazard", objective="balanced"}', values: 1x70}
      - {series: 'edged_shadow_lru_misses_total{instance="a2"}', values: 0+200x70}
      - {series: 'edged_requests_total{instance="a2", outcome="hit"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_requests_total{instance="a2"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_bytes_total{instance="a2"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_miss_bytes_total{instance="a2"}', values: 0+200x70}
      - {series: 'edged_response_bytes_total{instance="a2", outcome="hit"}', values: 0+700x70}
      - {series: 'edged_response_bytes_total{instance="a2", outcome="miss"}', values: 0+300x70}
      - {series: 'edged_info{instance="b", policy="hazard", objective="bytes"}', values: 1x70}
      - {series: 'edged_shadow_lru_requests_total{instance="b"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_misses_total{instance="b"}', values: 0+200x70}
      - {series: 'edged_requests_total{instance="b", outcome="hit"}', values: 0+700x70}
      - {series: 'edged_requests_total{instance="b", outcome="miss"}', values: 0+300x70}
      - {series: 'edged_shadow_lru_bytes_total{instance="b"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_miss_bytes_total{instance="b"}', values: 0+200x70}
      - {series: 'edged_response_bytes_total{instance="b", outcome="hit"}', values: 0+770x70}
      - {series: 'edged_response_bytes_total{instance="b", outcome="miss"}', values: 0+230x70}
      - {series: 'edged_info{instance="c", policy="fresh-timer", objective="requests"}', values: 1x70}
      - {series: 'edged_shadow_lru_requests_total{instance="c"}', values: 0+1000x70}
      - {series: 'edged_shadow_lru_misses_total{instance="c"}', values: 0+200x70}
      - {series: 'edged_requests_total{instance="c", outcome="hit"}', values: 0+700x70}
      - {series: 'edged_requests_total{instance="c", outcome="miss"}', values: 0+300x70}
    alert_rule_test:
      - alertname: EdgedWorseThanLru
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a is over 5 points behind LRU. Compare policies with edged replay.}
          - exp_labels: {severity: warning, instance: a2}
            exp_annotations: {summary: a2 is over 5 points behind LRU. Compare policies with edged replay.}

  - name: failures that repeat, and ones that happened once or long ago
    interval: 1m
    input_series:
      - {series: 'edged_plan_failures_total{instance="a"}', values: 0+1x20}
      - {series: 'edged_plan_failures_total{instance="b"}', values: 0x9 1x10}
      - {series: 'edged_worker_restarts_total{instance="a"}', values: 0+1x20}
      - {series: 'edged_worker_restarts_total{instance="b"}', values: 0x9 1x10}
      - {series: 'edged_reload_failures_total{instance="a"}', values: 0x9 1x10}
      - {series: 'edged_reload_failures_total{instance="b"}', values: 0 1x19}
      - {series: 'edged_mesh_purge_gaps_total{instance="a"}', values: 0x9 1x10}
      - {series: 'edged_mesh_purge_gaps_total{instance="b"}', values: 0 1x19}
    alert_rule_test:
      - alertname: EdgedPlansFail
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: The planner of a keeps failing. Its log says why.}
      - alertname: EdgedWorkersRestart
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: Workers of a keep ending. Its log says why.}
      - alertname: EdgedReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a refused new settings, and would not start with them. Run edged check."}
      - alertname: EdgedPurgeGap
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a missed more purges than the log holds, and emptied its cache."}

  - name: a node that hears nobody, and a mesh whose third node has gone down
    interval: 1m
    input_series:
      - {series: 'edged_mesh_peers{job="edged", instance="a"}', values: 1 0 0 0 0}
      - {series: 'edged_mesh_peers{job="edged", instance="b"}', values: 1 1 1 1 1}
      - {series: 'edged_mesh_peers{job="west", instance="c"}', values: 2 1 1 1 1}
      - {series: 'edged_mesh_peers{job="west", instance="d"}', values: 2 1 1 1 1}
      - {series: 'edged_mesh_peers{job="west", instance="e"}', values: 2 stale}
    alert_rule_test:
      - alertname: EdgedMeshSplit
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: edged, instance: a}
            exp_annotations: {summary: "a does not hear every live node, so purges are held up."}

  - name: heavy loss and a wrong key, and light loss and a node that joins
    interval: 1m
    input_series:
      - {series: 'edged_mesh_reliability{instance="a"}', values: 0.5x20}
      - {series: 'edged_mesh_reliability{instance="b"}', values: 0.9x20}
      - {series: 'edged_mesh_datagrams_dropped_total{instance="a", reason="forged"}', values: 0+60x20}
      - {series: 'edged_mesh_datagrams_dropped_total{instance="b", reason="forged"}', values: 0x20}
      - {series: 'edged_mesh_datagrams_dropped_total{instance="b", reason="unverified"}', values: 0+2x20}
      - {series: 'edged_mesh_problem{instance="a", cause="wrong-key"}', values: 1x20}
      - {series: 'edged_mesh_problem{instance="a", cause="mixed-policy"}', values: 1x20}
      - {series: 'edged_mesh_problem{instance="b", cause="mixed-policy"}', values: 0x14 1x5}
    alert_rule_test:
      - alertname: EdgedMeshProblem
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cause: mixed-policy}
            exp_annotations: {summary: a reports mixed-policy. Its log and status page say more.}
      - alertname: EdgedMeshLossy
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a hears only 50% of the broadcasts.}
      - alertname: EdgedMeshWrongKey
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: forged}
            exp_annotations: {summary: a gets datagrams that its EDGED_MESH_KEY does not open.}
