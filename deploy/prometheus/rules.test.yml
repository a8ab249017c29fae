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
              runbook: "Check that Kafka is up; the service waits for it, and needs no restart. If it is, the worker reads and produces nothing: its log says why."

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
      - series: volstream_market_open{underlying="SPX"}
        values: 1x30
      # Shut until a minute before the end, and so not yet overdue.
      - series: volstream_snapshot_age_seconds{underlying="SHUT"}
        values: 5000+60x30
      - series: volstream_market_open{underlying="SHUT"}
        values: 0x12 1x20
    alert_rule_test:
      - {eval_time: 11m, alertname: VolstreamQuotesStopped, exp_alerts: []}
      - eval_time: 14m
        alertname: VolstreamQuotesStopped
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX}
            exp_annotations:
              summary: "No snapshot of SPX has been cut for two minutes."
              runbook: "Check the feed, and then the snapshot log for late or future timestamps. If it is delisted, run `volstream retire UNDERLYING`."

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

  # lvg is stopped and ssvi started.
  - interval: 1m
    input_series:
      - series: volstream_surface_age_seconds{underlying="SPX",model="lvg"}
        values: 1x10 stale
      - series: volstream_surface_age_seconds{underlying="SPX",model="ssvi"}
        values: _x10 1x20
      - series: volstream_snapshot_age_seconds{underlying="SPX"}
        values: 1x30
      - series: volstream_snapshot_age_seconds{underlying="BTC"}
        values: 1x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamModelStopped, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamModelStopped
        exp_alerts:
          - exp_labels: {severity: critical, underlying: SPX, model: lvg}
            exp_annotations:
              summary: "No lvg calibrator holds SPX any more, though snapshots are fresh."
              runbook: "Start that model again. If it is gone for good, run `volstream retire UNDERLYING --model M`; the alert ends within an hour."

  # A feed 15 minutes late.
  - interval: 1m
    input_series:
      - series: volstream_event_delay_seconds{underlying="SPX",service="snapshot"}
        values: 1x10 900x20
      - series: volstream_event_delay_seconds{underlying="BTC",service="snapshot"}
        values: 1x30
      - series: volstream_snapshot_age_seconds{underlying="SPX"}
        values: 1x30
      - series: volstream_snapshot_age_seconds{underlying="BTC"}
        values: 1x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamFeedDelayed, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamFeedDelayed
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX}
            exp_annotations:
              summary: "The quotes of SPX are over five minutes behind the clock."
              runbook: "Check the feed's entitlement, its clock, and the lag of snapshot. Silence this for a replay, or a feed that is meant to be delayed."

  # A fast simulation, or a wrong clock.
  - interval: 1m
    input_series:
      - series: volstream_event_delay_seconds{underlying="SPX",service="snapshot"}
        values: 1x10 -14392x20
      - series: volstream_event_delay_seconds{underlying="BTC",service="snapshot"}
        values: -2x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamFeedAhead, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamFeedAhead
        exp_alerts:
          - exp_labels: {severity: critical, underlying: SPX}
            exp_annotations:
              summary: "The quotes of SPX are stamped in the future."
              runbook: "Mend the feed's clock or time zone, or stop the replay. Then run `volstream retire UNDERLYING`."

  # An untrusted surface.
  - interval: 1m
    input_series:
      - series: volstream_trusted{underlying="SPX",model="lvg"}
        values: 1x10 0x20
      - series: volstream_trusted{underlying="BTC",model="lvg"}
        values: 1x30
      - series: volstream_trusted{underlying="SHUT",model="lvg"}
        values: 0x30
      - series: volstream_market_open{underlying="SHUT"}
        values: 0x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamSurfaceUntrusted, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamSurfaceUntrusted
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX, model: lvg}
            exp_annotations:
              summary: "No price of the lvg surface of SPX is trusted."
              runbook: "The dashboard gives each expiry's reason. It is usually in the quotes: too few, too wide, or left behind."

  # One expiry stops being quoted. A thin chain, all of it old, is no fault.
  - interval: 1m
    input_series:
      - series: volstream_oldest_expiry_age_seconds{underlying="SPX",model="lvg"}
        values: 1x10 400+60x20
      - series: volstream_oldest_expiry_age_seconds{underlying="BTC",model="lvg"}
        values: 900x30
      - series: volstream_freshest_expiry_age_seconds{underlying="SPX",model="lvg"}
        values: 1x30
      - series: volstream_freshest_expiry_age_seconds{underlying="BTC",model="lvg"}
        values: 600x30
      - series: volstream_snapshot_age_seconds{underlying="SPX"}
        values: 1x30
      - series: volstream_snapshot_age_seconds{underlying="BTC"}
        values: 1x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamExpiryDead, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamExpiryDead
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX}
            exp_annotations:
              summary: "An expiry of SPX is no longer quoted, while others are."
              runbook: "Its forward moves with its neighbours, and its prices carry their quotes' age. Check the feed's subscriptions."

  # An overnight gap, a silent halt, a split, and quotes that are pulled.
  - interval: 1m
    input_series:
      - series: volstream_recent_rejections{underlying="SPX",reason="gap"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="SPX",reason="halt"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="SPX",reason="split"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="SPX",reason="withdrawn"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="BTC",reason="crossed"}
        values: 50x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamMarketBreak, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamMarketBreak
        exp_alerts:
          - exp_labels: {severity: info, underlying: SPX, reason: gap}
            exp_annotations:
              summary: "The market in SPX has had a break: gap."
              runbook: "The book follows it unaided. If the market did not move so, look for a feed that mixes two underlyings or units."
          - exp_labels: {severity: info, underlying: SPX, reason: halt}
            exp_annotations:
              summary: "The market in SPX has had a break: halt."
              runbook: "The book follows it unaided. If the market did not move so, look for a feed that mixes two underlyings or units."
          - exp_labels: {severity: info, underlying: SPX, reason: split}
            exp_annotations:
              summary: "The market in SPX has had a break: split."
              runbook: "The book follows it unaided. If the market did not move so, look for a feed that mixes two underlyings or units."
          - exp_labels: {severity: info, underlying: SPX, reason: withdrawn}
            exp_annotations:
              summary: "The market in SPX has had a break: withdrawn."
              runbook: "The book follows it unaided. If the market did not move so, look for a feed that mixes two underlyings or units."

  # Quotes that stay away.
  - interval: 1m
    input_series:
      - series: volstream_market_unsettled{underlying="SPX",model="lvg"}
        values: 0x10 1x20
      - series: volstream_market_unsettled{underlying="BTC",model="lvg"}
        values: 0x10 1x2 0x20
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamMarketUnsettled, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamMarketUnsettled
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX}
            exp_annotations:
              summary: "The market in SPX has not settled after a break, so no alert is raised."
              runbook: "Read the cause with `volstream tail status`. Have the feed send a full picture."

  # A second producer 90 s behind.
  - interval: 1m
    input_series:
      - series: volstream_recent_refusals{underlying="SPX",reason="late"}
        values: _x10 20x20
      - series: volstream_recent_refusals{underlying="BTC",reason="repeated"}
        values: 50x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamQuotesLate, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamQuotesLate
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX, reason: late}
            exp_annotations:
              summary: "Records of SPX are dropped, as they are older than its book."
              runbook: "Look for a second producer that is behind, or a file played twice. To play old quotes again, run `volstream retire UNDERLYING`."

  # Records from the future or a simulation meet a live book; a record that expands too far.
  - interval: 1m
    input_series:
      - series: volstream_recent_refusals{underlying="SPX",reason="future_time"}
        values: _x10 1x20
      - series: volstream_recent_refusals{underlying="SPX",reason="live_book"}
        values: _x10 1x20
      - series: volstream_recent_refusals{underlying="SPX",reason="record_too_large"}
        values: _x10 1x20
      - series: volstream_recent_refusals{underlying="BTC",reason="repeated"}
        values: 50x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamRecordsRefused, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamRecordsRefused
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX, reason: future_time}
            exp_annotations:
              summary: "Records of SPX are refused as future_time."
              runbook: "The book stands without them. Read the cause with `volstream tail dead-letter`, and mend the sender or raise the limit."
          - exp_labels: {severity: warning, underlying: SPX, reason: live_book}
            exp_annotations:
              summary: "Records of SPX are refused as live_book."
              runbook: "The book stands without them. Read the cause with `volstream tail dead-letter`, and mend the sender or raise the limit."
          - exp_labels: {severity: warning, underlying: SPX, reason: record_too_large}
            exp_annotations:
              summary: "Records of SPX are refused as record_too_large."
              runbook: "The book stands without them. Read the cause with `volstream tail dead-letter`, and mend the sender or raise the limit."

  # Two producers with different partitioners.
  - interval: 1m
    input_series:
      - series: volstream_recent_refusals{underlying="SPX",reason="not_owner"}
        values: _x10 20x20
      - series: volstream_recent_refusals{underlying="BTC",reason="repeated"}
        values: 50x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamTwoOwners, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamTwoOwners
        exp_alerts:
          - exp_labels: {severity: critical, underlying: SPX, reason: not_owner}
            exp_annotations:
              summary: "The quotes of SPX are sent to two partitions, and only one is used."
              runbook: "The calibrator's log names both. Give the producers one partitioner, then run `volstream retire UNDERLYING`."

  # A topic is made again; offsets are reset; partitions are added.
  - interval: 1m
    input_series:
      - series: volstream_recent_rejections{underlying="SPX",reason="rewound"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="SPX",reason="damaged_checkpoint"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="SPX",reason="not_owner"}
        values: _x10 1x20
      - series: volstream_recent_rejections{underlying="BTC",reason="crossed"}
        values: 50x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamUnderlyingDisturbed, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamUnderlyingDisturbed
        exp_alerts:
          - exp_labels: {severity: warning, underlying: SPX, reason: rewound}
            exp_annotations:
              summary: "The state of SPX was disturbed: rewound."
              runbook: "A topic was made again, offsets were reset, partitions were added, or a clock was wrong. Work goes on; have the feed send a full picture."
          - exp_labels: {severity: warning, underlying: SPX, reason: damaged_checkpoint}
            exp_annotations:
              summary: "The state of SPX was disturbed: damaged_checkpoint."
              runbook: "A topic was made again, offsets were reset, partitions were added, or a clock was wrong. Work goes on; have the feed send a full picture."
          - exp_labels: {severity: warning, underlying: SPX, reason: not_owner}
            exp_annotations:
              summary: "The state of SPX was disturbed: not_owner."
              runbook: "A topic was made again, offsets were reset, partitions were added, or a clock was wrong. Work goes on; have the feed send a full picture."

  # A worker stopped for longer than retention.
  - interval: 1m
    input_series:
      - series: volstream_rejections_total{service="snapshot",reason="unread"}
        values: 0x10 500x20
    alert_rule_test:
      - {eval_time: 9m, alertname: VolstreamRecordsUnread, exp_alerts: []}
      - eval_time: 18m
        alertname: VolstreamRecordsUnread
        exp_alerts:
          - exp_labels: {severity: critical, service: snapshot}
            exp_annotations:
              summary: "Records were deleted before snapshot read them."
              runbook: "It was stopped or behind for longer than the topic's retention. Have the feeds send full pictures."
