# From this folder: promtool test rules rules.test.yml
# Each alert is silent at first, and then fires for the faulty series alone.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: volstream_ready{service="snapshot"}
        values: 1x80
      - series: volstream_ready{service="calibrate",model="lvg"}
        values: 1x10 stale
    alert_rule_test:
      - {eval_time: 12m, alertname: VolstreamServiceMissing, exp_alerts: []}
      - eval_time: 14m
        alertname: VolstreamServiceMissing
        exp_alerts:
          - exp_labels: {severity: critical, service: calibrate}
            exp_annotations:
              summary: "No calibrate worker answers."
              runbook: "Start the service, or read its last log line for why it exited. It resumes from its checkpoint."

  - interval: 1m
    input_series:
      - series: volstream_ready{service="snapshot",instance="a"}
        values: 1x10 0x20
      - series: volstream_ready{service="snapshot",instance="b"}
        values: 1x10 0x2 1x20
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamNotReady, exp_alerts: []}
      - eval_time: 17m
        alertname: VolstreamNotReady
        exp_alerts:
          - exp_labels: {severity: critical, service: snapshot, instance: a}
            exp_annotations:
              summary: "snapshot on a cannot work."
              runbook: "Check that Kafka is up and can be reached. The service waits for it, and needs no restart."

  - interval: 1m
    input_series:
      - series: volstream_surface_age_seconds{underlying="SPX",model="lvg"}
        values: 1x10 61+60x20
      - series: volstream_snapshot_age_seconds{underlying="SPX"}
        values: 1x30
      - series: volstream_surface_age_seconds{underlying="CLOSED",model="lvg"}
        values: 0+60x30
      - series: volstream_snapshot_age_seconds{underlying="CLOSED"}
        values: 0+60x30
    alert_rule_test:
      - {eval_time: 10m, alertname: VolstreamSurfaceStale, exp_alerts: []}
      - eval_time: 13m
        alertname: VolstreamSurfaceStale
        exp_alerts:
          - exp_labels: {severity: critical, underlying: SPX, model: lvg}
            exp_annotations:
              summary: "The lvg surface of SPX is old, though snapshots are fresh."
              runbook: "Read the cause with `volstream tail status`. If fits are not failing, add calibrators."

  - interval: 1m
    input_series:
      - series: volstream_snapshot_age_seconds{underlying="SPX"}
        values: 1x10 61+60x20
      - series: volstream_snapshot_age_seconds{underlying="BTC"}
        values: 1x30
    alert_rule_test:
      - {eval_time: 11m, alertname: VolstreamQuotesStopped, exp_alerts: []}
      - eval_time: 14m
        alertname: VolstreamQuotesStopped
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX}
            exp_annotations:
              summary: "No snapshot of SPX has been cut for two minutes."
              runbook: "Unless the market is closed, check the feed, and then the snapshot log for late or future timestamps."

  - interval: 1m
    input_series:
      - series: volstream_lag_records{service="snapshot",partition="0"}
        values: 0x10 600x20
      - series: volstream_lag_records{service="snapshot",partition="1"}
        values: 600x30
      - series: volstream_lag_records{service="calibrate",model="lvg",partition="0"}
        values: 0x10 5000x2 0x20
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamLagging, exp_alerts: []}
      - eval_time: 17m
        alertname: VolstreamLagging
        exp_alerts:
          - exp_labels: {severity: warning, service: snapshot}
            exp_annotations:
              summary: "snapshot is falling behind its topic."
              runbook: "Add workers, up to one for each partition. If one partition lags alone, have its feed send larger batches."

  - interval: 1m
    input_series:
      - series: volstream_share_inside{underlying="SPX",model="lvg"}
        values: 0.99x60 0.8x30
      - series: volstream_share_inside{underlying="TIGHT",model="lvg"}
        values: 0.7x90
    alert_rule_test:
      - {eval_time: 62m, alertname: VolstreamShareInsideFalling, exp_alerts: []}
      - eval_time: 72m
        alertname: VolstreamShareInsideFalling
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX, model: lvg}
            exp_annotations:
              summary: "The lvg surface of SPX is inside far fewer quotes than it was."
              runbook: "Look for stale or crossed quotes in the feed, and for untrusted expiries on the dashboard."

  - interval: 1m
    input_series:
      - series: volstream_failed_fits{underlying="SPX",model="lvg"}
        values: 0x10 5+60x20
      - series: volstream_failed_fits{underlying="BTC",model="lvg"}
        values: 1x30
    alert_rule_test:
      - {eval_time: 10m, alertname: VolstreamFitsFailing, exp_alerts: []}
      - eval_time: 13m
        alertname: VolstreamFitsFailing
        exp_alerts:
          - exp_labels: {severity: critical, underlying: SPX, model: lvg}
            exp_annotations:
              summary: "Fits of lvg to SPX keep failing."
              runbook: "The last good surface stands. Read the cause with `volstream tail status`; it is usually in the quotes."

  - interval: 1m
    input_series:
      - series: volstream_dead_letters_total{service="snapshot",reason="wrong_key"}
        values: 0x10 1x20
      - series: volstream_dead_letters_total{service="snapshot",reason="future_time"}
        values: 7x30
    alert_rule_test:
      - {eval_time: 10m, alertname: VolstreamDeadLetters, exp_alerts: []}
      - eval_time: 12m
        alertname: VolstreamDeadLetters
        exp_alerts:
          - exp_labels: {severity: warning, service: snapshot, reason: wrong_key}
            exp_annotations:
              summary: "snapshot is refusing records as wrong_key."
              runbook: "Read each record and its cause with `volstream tail dead-letter`, and mend the sender."

  - interval: 1m
    input_series:
      - series: volstream_effective_sample_size{underlying="SPX",model="lvg"}
        values: 400x10 3x20
      - series: volstream_effective_sample_size{underlying="BTC",model="lvg"}
        values: 400x10 3 400x20
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamFilterCollapsed, exp_alerts: []}
      - eval_time: 17m
        alertname: VolstreamFilterCollapsed
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX, model: lvg}
            exp_annotations:
              summary: "Few particles carry the filter of SPX."
              runbook: "Look for jumps in the feed's prices. If they are real, raise VOLSTREAM_CALIBRATE__FILTER__PARTICLES."

  - interval: 1m
    input_series:
      - series: volstream_rejections_total{service="calibrate",reason="filter_failed"}
        values: 0x10 1x20
      - series: volstream_rejections_total{service="calibrate",reason="skipped"}
        values: 0+9x30
    alert_rule_test:
      - {eval_time: 10m, alertname: VolstreamStateLost, exp_alerts: []}
      - eval_time: 12m
        alertname: VolstreamStateLost
        exp_alerts:
          - exp_labels: {severity: warning, service: calibrate, reason: filter_failed}
            exp_annotations:
              summary: "calibrate started an underlying afresh after filter_failed."
              runbook: "Surfaces go on. The service's log has the cause; a book is whole again at its next full picture."

  - interval: 1m
    input_series:
      - series: volstream_venue_connected{service="feed",instance="a"}
        values: 1x10 0x20
    alert_rule_test:
      - {eval_time: 10m, alertname: VolstreamVenueDisconnected, exp_alerts: []}
      - eval_time: 13m
        alertname: VolstreamVenueDisconnected
        exp_alerts:
          - exp_labels: {severity: critical, service: feed, instance: a}
            exp_annotations:
              summary: "The feed on a has lost its venue."
              runbook: "The feed keeps trying, and its log has the cause. Check the network and the venue's status."

  - interval: 1m
    input_series:
      - series: volstream_rate_curve_age_seconds{underlying="KO"}
        values: 400000x10 700000x20
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamRateCurveOld, exp_alerts: []}
      - eval_time: 17m
        alertname: VolstreamRateCurveOld
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Snapshots are using a rate curve that is over a week old."
              runbook: "Publish a newer one with `volstream feed reference`, and check the job that should have."

  - interval: 1m
    input_series:
      - series: volstream_reference_following{instance="a"}
        values: 1x10 0x20
      - series: volstream_reference_following{instance="never"}
        values: 0x30
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamReferenceLost, exp_alerts: []}
      - eval_time: 17m
        alertname: VolstreamReferenceLost
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "The snapshot worker on a can no longer read the reference topic."
              runbook: "Its log has the cause. Give its rights back, or publish the data again if the topic was deleted."

  - interval: 1m
    input_series:
      - series: volstream_reference_outdated_entries{instance="a"}
        values: 0x10 2x20
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamReferenceOutdated, exp_alerts: []}
      - eval_time: 17m
        alertname: VolstreamReferenceOutdated
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Old reference data stands, as the records meant to replace it were bad."
              runbook: "Find their keys with `volstream tail dead-letter`, and publish or withdraw each."

  - interval: 1m
    input_series:
      - series: volstream_webhook_delay_seconds{webhook="desk"}
        values: 0x10 60+60x20
      - series: volstream_webhook_delay_seconds{webhook="risk"}
        values: 1x30
      - series: volstream_webhook_alerts_total{webhook="risk",result="refused"}
        values: 0x15 1x15
      - series: volstream_webhook_alerts_total{webhook="desk",result="delivered"}
        values: 0+5x30
    alert_rule_test:
      - {eval_time: 14m, alertname: VolstreamWebhookBehind, exp_alerts: []}
      - {eval_time: 14m, alertname: VolstreamWebhookRefusing, exp_alerts: []}
      - eval_time: 19m
        alertname: VolstreamWebhookBehind
        exp_alerts:
          - exp_labels: {severity: warning, webhook: desk}
            exp_annotations:
              summary: "Alerts have waited over five minutes for the webhook desk."
              runbook: "Read the cause in the log of notify. Its alerts wait in Kafka; check the receiver with `volstream notify --test`."
      - eval_time: 19m
        alertname: VolstreamWebhookRefusing
        exp_alerts:
          - exp_labels: {severity: warning, webhook: risk}
            exp_annotations:
              summary: "The webhook risk has refused alerts."
              runbook: "The log of notify has each id and the status. Check that the webhook's format is the one that its receiver takes."
