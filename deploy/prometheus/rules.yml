groups:
  - name: volstream
    rules:
      - alert: VolstreamServiceMissing
        expr: |-
          absent(volstream_ready{service="snapshot"}) or absent(volstream_ready{service="calibrate"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No {{ $labels.service }} worker answers."
          runbook: "Start the service, or read its last log line for why it exited. It resumes from its checkpoint."

      - alert: VolstreamNotReady
        expr: volstream_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} on {{ $labels.instance }} cannot work."
          runbook: "Check that Kafka is up; the service waits for it, and needs no restart. If it is, the worker reads and produces nothing: its log says why."

      - alert: VolstreamSurfaceStale
        expr: |-
          min by (underlying, model) (volstream_surface_age_seconds) > 60
          and on (underlying) min by (underlying) (volstream_snapshot_age_seconds) < 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.model }} surface of {{ $labels.underlying }} is old, though snapshots are fresh."
          runbook: "Read the cause with `volstream tail status`. If fits are not failing, add calibrators."

      - alert: VolstreamQuotesStopped
        expr: |-
          min by (underlying) (volstream_snapshot_age_seconds) > 120
          unless on (underlying) min by (underlying) (min_over_time(volstream_market_open[3m])) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "No snapshot of {{ $labels.underlying }} has been cut for two minutes."
          runbook: "Check the feed, and then the snapshot log for late or future timestamps. If it is delisted, run `volstream retire UNDERLYING`."

      - alert: VolstreamLagging
        expr: sum by (service, model) (volstream_lag_records) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} is falling behind its topic."
          runbook: "Add workers, up to one for each partition. If one partition lags alone, have its feed send larger batches."

      - alert: VolstreamShareInsideFalling
        expr: |-
          avg by (underlying, model) (avg_over_time(volstream_share_inside[5m]))
          < avg by (underlying, model) (avg_over_time(volstream_share_inside[1h] offset 5m)) - 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.model }} surface of {{ $labels.underlying }} is inside far fewer quotes than it was."
          runbook: "Look for stale or crossed quotes in the feed, and for untrusted expiries on the dashboard."

      - alert: VolstreamFitsFailing
        expr: max by (underlying, model) (volstream_failed_fits) >= 3
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Fits of {{ $labels.model }} to {{ $labels.underlying }} keep failing."
          runbook: "The last good surface stands. Read the cause with `volstream tail status`; it is usually in the quotes."

      - alert: VolstreamDeadLetters
        expr: sum by (service, reason) (increase(volstream_dead_letters_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} is refusing records as {{ $labels.reason }}."
          runbook: "Read each record and its cause with `volstream tail dead-letter`, and mend the sender."

      - alert: VolstreamFilterCollapsed
        expr: max by (underlying, model) (volstream_effective_sample_size) < 25
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Few particles carry the filter of {{ $labels.underlying }}."
          runbook: "Look for jumps in the feed's prices. If they are real, raise VOLSTREAM_CALIBRATE__FILTER__PARTICLES."

      - alert: VolstreamStateLost
        expr: |-
          sum by (service, reason) (increase(volstream_rejections_total{reason=~"filter_failed|damaged_checkpoint"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} started an underlying afresh after {{ $labels.reason }}."
          runbook: "Surfaces go on. The service's log has the cause; a book is whole again at its next full picture."

      - alert: VolstreamRateCurveOld
        expr: max(volstream_rate_curve_age_seconds) > 7 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Snapshots are using a rate curve that is over a week old."
          runbook: "Publish a newer one with `volstream feed reference`, and check the job that should have."

      - alert: VolstreamReferenceLost
        expr: volstream_reference_following == 0 and max_over_time(volstream_reference_following[1d]) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The snapshot worker on {{ $labels.instance }} can no longer read the reference topic."
          runbook: "Its log has the cause. Give its rights back, or publish the data again if the topic was deleted."

      - alert: VolstreamReferenceOutdated
        expr: max(volstream_reference_outdated_entries) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Old reference data stands, as the records meant to replace it were bad."
          runbook: "Find their keys with `volstream tail dead-letter`, and publish or withdraw each."

      - alert: VolstreamVenueDisconnected
        expr: volstream_venue_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The feed on {{ $labels.instance }} has lost its venue."
          runbook: "The feed keeps trying, and its log has the cause. Check the network and the venue's status."

      - alert: VolstreamWebhookBehind
        expr: max by (webhook) (volstream_webhook_delay_seconds) > 300
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Alerts have waited over five minutes for the webhook {{ $labels.webhook }}."
          runbook: "Read the cause in the log of notify. Its alerts wait in Kafka; check the receiver with `volstream notify --test`."

      - alert: VolstreamWebhookRefusing
        expr: sum by (webhook) (increase(volstream_webhook_alerts_total{result="refused"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The webhook {{ $labels.webhook }} has refused alerts."
          runbook: "The log of notify has each id and the status. Check that the webhook's format is the one that its receiver takes."

      - alert: VolstreamModelStopped
        expr: |-
          max by (underlying, model) (max_over_time(volstream_surface_age_seconds[1h]))
          unless max by (underlying, model) (volstream_surface_age_seconds)
          and on (underlying) min by (underlying) (volstream_snapshot_age_seconds) < 120
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No {{ $labels.model }} calibrator holds {{ $labels.underlying }} any more, though snapshots are fresh."
          runbook: "Start that model again. If it is gone for good, run `volstream retire UNDERLYING --model M`; the alert ends within an hour."

      - alert: VolstreamFeedDelayed
        expr: |-
          min by (underlying) (volstream_event_delay_seconds{service="snapshot"}) > 300
          and on (underlying) min by (underlying) (volstream_snapshot_age_seconds) < 120
          unless on (underlying) min by (underlying) (min_over_time(volstream_market_open[3m])) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The quotes of {{ $labels.underlying }} are over five minutes behind the clock."
          runbook: "Check the feed's entitlement, its clock, and the lag of snapshot. Silence this for a replay, or a feed that is meant to be delayed."

      - alert: VolstreamFeedAhead
        expr: |-
          min by (underlying) (volstream_event_delay_seconds) < -30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The quotes of {{ $labels.underlying }} are stamped in the future."
          runbook: "Mend the feed's clock or time zone, or stop the replay. Then run `volstream retire UNDERLYING`."

      - alert: VolstreamSurfaceUntrusted
        expr: |-
          max by (underlying, model) (volstream_trusted) == 0
          unless on (underlying) min by (underlying) (min_over_time(volstream_market_open[3m])) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No price of the {{ $labels.model }} surface of {{ $labels.underlying }} is trusted."
          runbook: "The dashboard gives each expiry's reason. It is usually in the quotes: too few, too wide, or left behind."

      - alert: VolstreamExpiryDead
        expr: |-
          max by (underlying) (volstream_oldest_expiry_age_seconds) > 300
          and min by (underlying) (volstream_freshest_expiry_age_seconds) < 30
          and on (underlying) min by (underlying) (volstream_snapshot_age_seconds) < 120
          unless on (underlying) min by (underlying) (min_over_time(volstream_market_open[3m])) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "An expiry of {{ $labels.underlying }} is no longer quoted, while others are."
          runbook: "Its forward moves with its neighbours, and its prices carry their quotes' age. Check the feed's subscriptions."

      - alert: VolstreamMarketBreak
        expr: |-
          sum by (underlying, reason) (volstream_recent_rejections{reason=~"gap|halt|split|withdrawn"}) > 0
        labels: {severity: info}
        annotations:
          summary: "The market in {{ $labels.underlying }} has had a break: {{ $labels.reason }}."
          runbook: "The book follows it unaided. If the market did not move so, look for a feed that mixes two underlyings or units."

      - alert: VolstreamMarketUnsettled
        expr: |-
          max by (underlying) (volstream_market_unsettled) == 1
          unless on (underlying) min by (underlying) (min_over_time(volstream_market_open[3m])) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The market in {{ $labels.underlying }} has not settled after a break, so no alert is raised."
          runbook: "Read the cause with `volstream tail status`. Have the feed send a full picture."

      - alert: VolstreamQuotesLate
        expr: |-
          sum by (underlying, reason) (volstream_recent_refusals{reason=~"late"}) >= 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Records of {{ $labels.underlying }} are dropped, as they are older than its book."
          runbook: "Look for a second producer that is behind, or a file played twice. To play old quotes again, run `volstream retire UNDERLYING`."

      - alert: VolstreamRecordsRefused
        expr: |-
          sum by (underlying, reason) (volstream_recent_refusals{reason=~"future_time|live_book|record_too_large|too_many_.*"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Records of {{ $labels.underlying }} are refused as {{ $labels.reason }}."
          runbook: "The book stands without them. Read the cause with `volstream tail dead-letter`, and mend the sender or raise the limit."

      - alert: VolstreamTwoOwners
        expr: |-
          sum by (underlying, reason) (volstream_recent_refusals{reason=~"not_owner"}) >= 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The quotes of {{ $labels.underlying }} are sent to two partitions, and only one is used."
          runbook: "The calibrator's log names both. Give the producers one partitioner, then run `volstream retire UNDERLYING`."

      - alert: VolstreamUnderlyingDisturbed
        expr: |-
          sum by (underlying, reason) (volstream_recent_rejections{reason=~"rewound|damaged_checkpoint|not_owner|future_time"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "The state of {{ $labels.underlying }} was disturbed: {{ $labels.reason }}."
          runbook: "A topic was made again, offsets were reset, partitions were added, or a clock was wrong. Work goes on; have the feed send a full picture."

      - alert: VolstreamRecordsUnread
        expr: |-
          sum by (service) (increase(volstream_rejections_total{reason="unread"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Records were deleted before {{ $labels.service }} read them."
          runbook: "It was stopped or behind for longer than the topic's retention. Have the feeds send full pictures."
