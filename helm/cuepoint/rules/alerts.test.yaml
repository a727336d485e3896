# Each alert meets 40 minutes of trouble, and then none. Run: promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: CuepointAbsent
    interval: 1m
    input_series:
      - series: 'cuepoint_build_info'
        values: _x40 1x59
    promql_expr_test:
      - expr: &CuepointAbsent count(ALERTS{alertname="CuepointAbsent",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointAbsent, eval_time: 60m, exp_samples: []}
  - name: CuepointTargetDown
    interval: 1m
    input_series:
      - series: 'up{job="cuepoint"}'
        values: 0x39 1x59
    promql_expr_test:
      - expr: &CuepointTargetDown count(ALERTS{alertname="CuepointTargetDown",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointTargetDown, eval_time: 60m, exp_samples: []}
  - name: CuepointCallsFailing
    interval: 1m
    input_series:
      - series: 'cuepoint_calls_total{code="Unavailable"}'
        values: 0+10x39 390+0x59
      - series: 'cuepoint_calls_total{code="Ok"}'
        values: 0+100x39 4000+100x59
    promql_expr_test:
      - expr: &CuepointCallsFailing count(ALERTS{alertname="CuepointCallsFailing",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointCallsFailing, eval_time: 60m, exp_samples: []}
  - name: CuepointDecisionsSlow
    interval: 1m
    input_series:
      - series: 'cuepoint_call_duration_seconds_bucket{method="Admit",le="0.001"}'
        values: 0+50x39 2050+100x59
      - series: 'cuepoint_call_duration_seconds_bucket{method="Admit",le="0.05"}'
        values: 0+100x39 4000+100x59
      - series: 'cuepoint_call_duration_seconds_bucket{method="Admit",le="+Inf"}'
        values: 0+100x39 4000+100x59
    promql_expr_test:
      - expr: &CuepointDecisionsSlow count(ALERTS{alertname="CuepointDecisionsSlow",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointDecisionsSlow, eval_time: 60m, exp_samples: []}
  - name: CuepointStoreFailing
    interval: 1m
    input_series:
      - series: 'cuepoint_store_failing'
        values: 1x39 0x59
    promql_expr_test:
      - expr: &CuepointStoreFailing count(ALERTS{alertname="CuepointStoreFailing",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointStoreFailing, eval_time: 60m, exp_samples: []}
  - name: CuepointCheckpointOld
    interval: 1m
    input_series:
      - series: 'cuepoint_checkpoint_age_seconds'
        values: 900x39 20x59
    promql_expr_test:
      - expr: &CuepointCheckpointOld count(ALERTS{alertname="CuepointCheckpointOld",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointCheckpointOld, eval_time: 60m, exp_samples: []}
  - name: CuepointCredentialsStale
    interval: 1m
    input_series:
      - series: 'cuepoint_credentials_stale'
        values: 1x39 0x59
    promql_expr_test:
      - expr: &CuepointCredentialsStale count(ALERTS{alertname="CuepointCredentialsStale",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointCredentialsStale, eval_time: 60m, exp_samples: []}
  - name: CuepointBacklogHigh
    interval: 1m
    input_series:
      - series: 'cuepoint_command_backlog'
        values: 20000x39 5x59
    promql_expr_test:
      - expr: &CuepointBacklogHigh count(ALERTS{alertname="CuepointBacklogHigh",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointBacklogHigh, eval_time: 60m, exp_samples: []}
  - name: CuepointLedgerDrifting
    interval: 1m
    input_series:
      - series: 'cuepoint_drift_objects_total'
        values: 0+30x39 1171+1x59
      - series: 'cuepoint_misses_total'
        values: 0+100x39 4000+100x59
    promql_expr_test:
      - expr: &CuepointLedgerDrifting count(ALERTS{alertname="CuepointLedgerDrifting",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointLedgerDrifting, eval_time: 60m, exp_samples: []}
  - name: CuepointFillsFailing
    interval: 1m
    input_series:
      - series: 'cuepoint_fill_failures_total'
        values: 0+20x39 781+1x59
      - series: 'cuepoint_misses_total'
        values: 0+100x39 4000+100x59
    promql_expr_test:
      - expr: &CuepointFillsFailing count(ALERTS{alertname="CuepointFillsFailing",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointFillsFailing, eval_time: 60m, exp_samples: []}
  - name: CuepointViewersRefused
    interval: 1m
    input_series:
      - series: 'cuepoint_constrained_starts_total{answer="refused"}'
        values: 0+2x39 78+0x59
    promql_expr_test:
      - expr: &CuepointViewersRefused count(ALERTS{alertname="CuepointViewersRefused",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointViewersRefused, eval_time: 60m, exp_samples: []}
  - name: CuepointMissesUndecided
    interval: 1m
    input_series:
      - series: 'cuepoint_edge_misses_total{verdict="undecided"}'
        values: 0+10x39 390+0x59
      - series: 'cuepoint_edge_misses_total{verdict="store"}'
        values: 0+100x39 4000+100x59
    promql_expr_test:
      - expr: &CuepointMissesUndecided count(ALERTS{alertname="CuepointMissesUndecided",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointMissesUndecided, eval_time: 60m, exp_samples: []}
  - name: CuepointSidecarDisconnected
    interval: 1m
    input_series:
      - series: 'cuepoint_edge_connected'
        values: 0x39 1x59
    promql_expr_test:
      - expr: &CuepointSidecarDisconnected count(ALERTS{alertname="CuepointSidecarDisconnected",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointSidecarDisconnected, eval_time: 60m, exp_samples: []}
  - name: CuepointCachesUnowned
    interval: 1m
    input_series:
      - series: 'cuepoint_unowned_caches'
        values: 3x39 0x59
    promql_expr_test:
      - expr: &CuepointCachesUnowned count(ALERTS{alertname="CuepointCachesUnowned",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointCachesUnowned, eval_time: 60m, exp_samples: []}
  - name: CuepointLeaseLost
    interval: 1m
    input_series:
      - series: 'cuepoint_lease_held'
        values: 0x39 1x59
    promql_expr_test:
      - expr: &CuepointLeaseLost count(ALERTS{alertname="CuepointLeaseLost",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointLeaseLost, eval_time: 60m, exp_samples: []}
  - name: CuepointStoreRolledBack
    interval: 1m
    input_series:
      - series: 'cuepoint_store_rollbacks_total'
        values: 0x29 1x69
    promql_expr_test:
      - expr: &CuepointStoreRolledBack count(ALERTS{alertname="CuepointStoreRolledBack",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointStoreRolledBack, eval_time: 60m, exp_samples: []}
  - name: CuepointOwnershipFlapping
    interval: 1m
    input_series:
      - series: 'cuepoint_ownership_changes_total{change="failed_over"}'
        values: 0+1x39 39+0x59
    promql_expr_test:
      - expr: &CuepointOwnershipFlapping count(ALERTS{alertname="CuepointOwnershipFlapping",alertstate="firing"})
        eval_time: 35m
        exp_samples: [{value: 1}]
      - {expr: *CuepointOwnershipFlapping, eval_time: 60m, exp_samples: []}
