rule_files: [../../../deploy/alerts.yaml]
tests:
  - name: a healthy relay with a disabled pipeline raises nothing
    interval: 1m
    input_series:
      - {series: 'pg_tide_relay_ready{job="a"}', values: 1x40}
      - {series: 'pg_tide_relay_slot_streaming{job="a"}', values: 1x40}
      - {series: 'pg_tide_relay_sequencing{job="a"}', values: 1x40}
      - {series: 'pg_tide_relay_breaches{job="a"}', values: 0x40}
      - {series: 'pg_tide_relay_slot_retained_bytes{job="a"}', values: 1000x40}
      - {series: 'pg_tide_relay_slot_headroom_bytes{job="a"}', values: 9000x40}
      - {series: 'pg_tide_relay_slot_repairs_total{job="a"}', values: 1x40}
      - {series: 'pg_tide_relay_pipeline_enabled{job="a", pipeline="p"}', values: 0x40}
      - {series: 'pg_tide_relay_consumer_lag_seconds{job="a", pipeline="p"}', values: 9000x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 30m, exp_samples: []}

  - name: with everything wrong, each alert about a relay fires
    interval: 1m
    input_series:
      - {series: 'pg_tide_relay_ready{job="a"}', values: 0x20}
      - {series: 'pg_tide_relay_slot_streaming{job="a"}', values: 0x20}
      - {series: 'pg_tide_relay_sequencing{job="a"}', values: 0x20}
      - {series: 'pg_tide_relay_breaches{job="a"}', values: 1x20}
      - {series: 'pg_tide_relay_slot_retained_bytes{job="a"}', values: 9000000000x20}
      - {series: 'pg_tide_relay_slot_headroom_bytes{job="a"}', values: 1000x20}
      - {series: 'pg_tide_relay_slot_repairs_total{job="a"}', values: 1x20}
      - {series: 'pg_tide_relay_pipeline_enabled{job="a", pipeline="p"}', values: 1x20}
      - {series: 'pg_tide_relay_pipeline_healthy{job="a", pipeline="p"}', values: 0x20}
      - {series: 'pg_tide_relay_consumer_lag_seconds{job="a", pipeline="p"}', values: 9000x20}
      - {series: 'pg_tide_relay_dlq_depth{job="a", pipeline="p"}', values: 2x20}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 12m
        exp_samples: [{value: 10}]

  - name: a gauge that is missing is noticed
    interval: 1m
    input_series:
      - {series: 'pg_tide_relay_ready{job="a"}', values: 1x20}
      - {series: 'pg_tide_relay_pipeline_healthy{job="b", pipeline="p", direction="forward"}', values: 1x20}
      - {series: 'pg_tide_relay_dlq_depth{job="b", pipeline="p", direction="forward"}', values: 0x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="PgTideGaugesMissing", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{value: 2}]

  - name: no relay at all is noticed
    promql_expr_test:
      - expr: count(ALERTS{alertname="PgTideNoRelay", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{value: 1}]

  - name: an inbox past its own limits is noticed, and one within them is not
    interval: 1m
    input_series:
      - {series: 'pg_tide_relay_inbox_degraded{job="a", inbox="sick"}', values: 1x10}
      - {series: 'pg_tide_relay_inbox_dead_letters{job="a", inbox="sick"}', values: 2x10}
      - {series: 'pg_tide_relay_inbox_pending_seconds{job="a", inbox="sick"}', values: 900x10}
      - {series: 'pg_tide_relay_inbox_degraded{job="a", inbox="tolerant"}', values: 0x10}
      - {series: 'pg_tide_relay_inbox_dead_letters{job="a", inbox="tolerant"}', values: 2x10}
    promql_expr_test:
      - expr: count by (inbox) (ALERTS{alertname=~"PgTideInbox.*", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{inbox="sick"}', value: 2}]

  - name: a table that has stopped feeding its outbox is noticed
    interval: 1m
    input_series:
      - {series: 'pg_tide_relay_table_feeding{job="a", outbox="o", table="swapped"}', values: 1 1 0x8}
      - {series: 'pg_tide_relay_table_feeding{job="a", outbox="o", table="sound"}', values: 1x10}
    promql_expr_test:
      - expr: count by (table) (ALERTS{alertname="PgTideTableNotFeeding", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{table="swapped"}', value: 1}]
