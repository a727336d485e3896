# docs/alerts.md says what to do about each.
groups:
  - name: cuepoint
    rules:
      - alert: CuepointAbsent
        expr: absent(cuepoint_build_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No Cuepoint server is being scraped."
          runbook: docs/alerts.md#cuepointabsent
      - alert: CuepointTargetDown
        expr: up{job=~".*cuepoint.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          runbook: docs/alerts.md#cuepointtargetdown
      - alert: CuepointCallsFailing
        expr: |
          sum by (instance) (rate(cuepoint_calls_total{code=~"Internal|Unavailable|ResourceExhausted"}[5m]))
            / sum by (instance) (rate(cuepoint_calls_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of calls fail at {{ $labels.instance }}."
          runbook: docs/alerts.md#cuepointcallsfailing
      - alert: CuepointDecisionsSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (
            rate(cuepoint_call_duration_seconds_bucket{method=~"(Decide.)?(Serve|Admit)"}[5m])
          )) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One decision in a hundred takes over 10 ms at {{ $labels.instance }}."
          runbook: docs/alerts.md#cuepointdecisionsslow
      - alert: CuepointStoreFailing
        expr: cuepoint_store_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store."
          runbook: docs/alerts.md#cuepointstorefailing
      - alert: CuepointCheckpointOld
        expr: cuepoint_checkpoint_age_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A crash of {{ $labels.instance }} would lose over ten minutes of demand."
          runbook: docs/alerts.md#cuepointcheckpointold
      - alert: CuepointCredentialsStale
        expr: cuepoint_credentials_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reload its tokens or certificates."
          runbook: docs/alerts.md#cuepointcredentialsstale
      - alert: CuepointBacklogHigh
        expr: cuepoint_command_backlog > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The edge of {{ $labels.cache }} does not acknowledge its commands."
          runbook: docs/alerts.md#cuepointbackloghigh
      - alert: CuepointLedgerDrifting
        expr: |
          sum by (cache) (rate(cuepoint_drift_objects_total[5m]))
            / sum by (cache) (rate(cuepoint_misses_total[5m])) > 0.2
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "The ledger of {{ $labels.cache }} keeps being wrong."
          runbook: docs/alerts.md#cuepointledgerdrifting
      - alert: CuepointFillsFailing
        expr: |
          sum by (cache) (rate(cuepoint_fill_failures_total[5m]))
            / sum by (cache) (rate(cuepoint_misses_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of fills fail at {{ $labels.cache }}."
          runbook: docs/alerts.md#cuepointfillsfailing
      - alert: CuepointViewersRefused
        expr: sum by (cache) (rate(cuepoint_constrained_starts_total{answer="refused"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cache }} keeps refusing viewers for want of bandwidth."
          runbook: docs/alerts.md#cuepointviewersrefused
      - alert: CuepointMissesUndecided
        expr: |
          sum by (instance) (rate(cuepoint_edge_misses_total{verdict="undecided"}[5m]))
            / sum by (instance) (rate(cuepoint_edge_misses_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of misses at {{ $labels.instance }} get no verdict."
          runbook: docs/alerts.md#cuepointmissesundecided
      - alert: CuepointSidecarDisconnected
        expr: cuepoint_edge_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The sidecar at {{ $labels.instance }} gets no commands."
          runbook: docs/alerts.md#cuepointsidecardisconnected
      - alert: CuepointCachesUnowned
        expr: min(cuepoint_unowned_caches) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Some caches have no owner."
          runbook: docs/alerts.md#cuepointcachesunowned
      - alert: CuepointLeaseLost
        expr: cuepoint_lease_held == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot renew its lease in NATS."
          runbook: docs/alerts.md#cuepointleaselost
      - alert: CuepointStoreRolledBack
        expr: increase(cuepoint_store_rollbacks_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found that NATS had lost acknowledged writes."
          runbook: docs/alerts.md#cuepointstorerolledback
      - alert: CuepointOwnershipFlapping
        expr: sum(increase(cuepoint_ownership_changes_total{change="failed_over"}[5m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "Caches keep failing over."
          runbook: docs/alerts.md#cuepointownershipflapping
