# Scrape each database's relay group as one job. docs/runbook.md has a section for each alert.
groups:
  - name: pg-tide
    rules:
      - alert: PgTideNoRelay
        expr: absent(pg_tide_relay_ready)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No pg-tide relay is being scraped"
          runbook: docs/runbook.md#pgtidenorelay

      - alert: PgTideRelayNotReady
        expr: pg_tide_relay_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Relay {{ $labels.instance }} is not ready"
          runbook: docs/runbook.md#pgtiderelaynotready

      - alert: PgTideNotSequencing
        expr: max by (job) (pg_tide_relay_sequencing) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No relay is sequencing, so nothing is delivered"
          runbook: docs/runbook.md#pgtidenotsequencing

      - alert: PgTideInvariantBroken
        expr: max by (job) (pg_tide_relay_breaches) > 0
        labels: {severity: critical}
        annotations:
          summary: "An invariant is broken: messages may be passed over, and retention is paused"
          runbook: docs/runbook.md#pgtideinvariantbroken

      # The other alerts are silent about a gauge that the database did not give in time.
      - alert: PgTideGaugesMissing
        expr: >-
          (pg_tide_relay_ready unless pg_tide_relay_breaches)
          or (pg_tide_relay_pipeline_healthy unless pg_tide_relay_dlq_depth)
          or (pg_tide_relay_pipeline_healthy{direction="forward"} unless pg_tide_relay_consumer_lag_seconds)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Relay {{ $labels.instance }} cannot read its gauges from the database"
          runbook: docs/runbook.md#pgtidegaugesmissing

      - alert: PgTideSlotNotStreaming
        expr: max by (job) (pg_tide_relay_slot_streaming) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No relay is reading the slot, so messages are late or come from the table"
          runbook: docs/runbook.md#pgtideslotnotstreaming

      - alert: PgTideTableNotFeeding
        expr: min by (job, outbox, table) (pg_tide_relay_table_feeding) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Writes to table {{ $labels.table }} do not reach outbox {{ $labels.outbox }}"
          runbook: docs/runbook.md#pgtidetablenotfeeding

      - alert: PgTidePipelineUnhealthy
        expr: min by (job, pipeline) (pg_tide_relay_pipeline_healthy) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} cannot deliver"
          runbook: docs/runbook.md#pgtidepipelineunhealthy

      - alert: PgTideMessagesWaiting
        expr: max by (job, pipeline) (pg_tide_relay_consumer_lag_seconds and pg_tide_relay_pipeline_enabled == 1) > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The oldest message of pipeline {{ $labels.pipeline }} has waited {{ $value | humanizeDuration }}"
          runbook: docs/runbook.md#pgtidemessageswaiting

      - alert: PgTideScheduleOverdue
        expr: max by (job) (pg_tide_relay_schedule_overdue_seconds) > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A scheduled message is due and has not been published"
          runbook: docs/runbook.md#pgtidescheduleoverdue

      - alert: PgTideDeadLetters
        expr: max by (job, pipeline) (pg_tide_relay_dlq_depth) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} has {{ $value }} unresolved dead letters"
          runbook: docs/runbook.md#pgtidedeadletters

      - alert: PgTideInboxDeadLetters
        expr: max by (job, inbox) (pg_tide_relay_inbox_dead_letters and pg_tide_relay_inbox_degraded == 1) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Workers have given up on {{ $value }} rows of inbox {{ $labels.inbox }}"
          runbook: docs/runbook.md#pgtideinboxdeadletters

      - alert: PgTideInboxWaiting
        expr: max by (job, inbox) (pg_tide_relay_inbox_pending_seconds and pg_tide_relay_inbox_degraded == 1) > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The oldest pending row of inbox {{ $labels.inbox }} has waited {{ $value | humanizeDuration }}"
          runbook: docs/runbook.md#pgtideinboxwaiting

      - alert: PgTideWalRetained
        expr: max by (job) (pg_tide_relay_slot_retained_bytes) > 4 * 1024^3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The slot retains {{ $value | humanize1024 }}B of WAL"
          runbook: docs/runbook.md#pgtidewalretained

      - alert: PgTideSlotHeadroomLow
        expr: min by (job) (pg_tide_relay_slot_headroom_bytes) < max by (job) (pg_tide_relay_slot_retained_bytes) / 4
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The slot is close to max_slot_wal_keep_size"
          runbook: docs/runbook.md#pgtideslotheadroomlow

      # A repair usually comes as a relay starts, before its first scrape.
      - alert: PgTideSlotRepaired
        expr: increase(pg_tide_relay_slot_repairs_total[15m]) > 0 or (pg_tide_relay_slot_repairs_total > 0 unless pg_tide_relay_slot_repairs_total offset 15m)
        labels: {severity: info}
        annotations:
          summary: "Relay {{ $labels.instance }} replaced the slot"
          runbook: docs/runbook.md#pgtideslotrepaired
