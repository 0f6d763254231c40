# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 15s

tests:
  - name: a station that stays down
    interval: 1m
    input_series:
      - series: 'up{job="steadyloop"}'
        values: 1 0 1 1 0 0 0
    alert_rule_test:
      - {alertname: SteadyloopDown, eval_time: 1m30s, exp_alerts: []}
      - alertname: SteadyloopDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: steadyloop}
            exp_annotations:
              summary: The station does not answer. Look at the service's log.

  - name: a station that is not scraped at all
    interval: 1m
    input_series:
      - series: 'up{job="other"}'
        values: 1x5
    alert_rule_test:
      - alertname: SteadyloopDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: steadyloop}
            exp_annotations:
              summary: The station does not answer. Look at the service's log.

  - name: a scan's age is judged by its own loop's period
    interval: 1m
    input_series:
      - series: 'steadyloop_loop_last_scan_age_seconds{loop="fast"}'
        values: 0 0 60 120
      - series: 'steadyloop_loop_period_seconds{loop="fast"}'
        values: 1x3
      - series: 'steadyloop_loop_last_scan_age_seconds{loop="slow"}'
        values: 0 60 120 180
      - series: 'steadyloop_loop_period_seconds{loop="slow"}'
        values: 240x3
    alert_rule_test:
      - {alertname: SteadyloopLoopNotScanned, eval_time: 1m, exp_alerts: []}
      - alertname: SteadyloopLoopNotScanned
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, loop: fast}
            exp_annotations:
              summary: Loop fast is not being scanned.

  - name: a link that stays down
    interval: 1m
    input_series:
      - series: 'steadyloop_plant_link_up{plant="column"}'
        values: 1 0 1 0 0 0
    alert_rule_test:
      - {alertname: SteadyloopPlantLinkDown, eval_time: 1m30s, exp_alerts: []}
      - alertname: SteadyloopPlantLinkDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, plant: column}
            exp_annotations:
              summary: There is no link to plant column.

  - name: a tripped loop, and not one in manual by choice
    interval: 1m
    input_series:
      - series: 'steadyloop_loop_requested_mode{loop="tripped",mode="auto"}'
        values: 1x6
      - series: 'steadyloop_loop_mode{loop="tripped",mode="auto"}'
        values: 1 1 1 stale
      - series: 'steadyloop_loop_mode{loop="tripped",mode="manual"}'
        values: _ _ _ 1 1 1 1
      - series: 'steadyloop_loop_requested_mode{loop="chosen",mode="manual"}'
        values: 1x6
      - series: 'steadyloop_loop_mode{loop="chosen",mode="manual"}'
        values: 1x6
    alert_rule_test:
      - {alertname: SteadyloopLoopOutOfAuto, eval_time: 4m, exp_alerts: []}
      - alertname: SteadyloopLoopOutOfAuto
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, loop: tripped, mode: auto}
            exp_annotations:
              summary: Loop tripped should be in auto and is not. Its faceplate says why.

  - name: a standby is not out of auto, and a unit needs an owner and a standby
    interval: 1m
    input_series:
      - series: 'steadyloop_loop_requested_mode{loop="level",mode="auto",instance="b"}'
        values: 1x20
      - series: 'steadyloop_loop_standby{loop="level",instance="b"}'
        values: 1x20
      - series: 'steadyloop_unit_owned{unit="level",instance="b"}'
        values: 0x20
      - series: 'steadyloop_unit_owned{unit="level",instance="a"}'
        values: 1x20
      - series: 'steadyloop_unit_standbys{unit="level",instance="a"}'
        values: 0x20
      - series: 'steadyloop_unit_owned{unit="orphan",instance="a"}'
        values: 0x20
    alert_rule_test:
      - {alertname: SteadyloopLoopOutOfAuto, eval_time: 20m, exp_alerts: []}
      - alertname: SteadyloopNoOwner
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, unit: orphan}
            exp_annotations:
              summary: No host owns unit orphan.
      - alertname: SteadyloopNoStandby
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, unit: level, instance: a}
            exp_annotations:
              summary: No host could take unit level over.

  - name: frequent overruns, and not rare ones
    interval: 1m
    input_series:
      - series: 'steadyloop_loop_scans_total{loop="busy"}'
        values: 0+600x30
      - series: 'steadyloop_loop_overruns_total{loop="busy"}'
        values: 0+12x30
      - series: 'steadyloop_loop_scans_total{loop="calm"}'
        values: 0+600x30
      - series: 'steadyloop_loop_overruns_total{loop="calm"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: SteadyloopOverruns, eval_time: 10m, exp_alerts: []}
      - alertname: SteadyloopOverruns
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, loop: busy}
            exp_annotations:
              summary: Loop busy misses more than 1 % of its scans.

  - name: late scans on one plant
    interval: 1m
    input_series:
      - series: 'steadyloop_loop_period_seconds{loop="fast"}'
        values: 0.1x30
      - series: 'steadyloop_loop_period_seconds{loop="slow"}'
        values: 60x30
      - series: 'steadyloop_scan_lateness_seconds_bucket{plant="late",le="0.01"}'
        values: 0+500x30
      - series: 'steadyloop_scan_lateness_seconds_bucket{plant="late",le="0.1"}'
        values: 0+600x30
      - series: 'steadyloop_scan_lateness_seconds_bucket{plant="late",le="+Inf"}'
        values: 0+600x30
      - series: 'steadyloop_scan_lateness_seconds_bucket{plant="prompt",le="0.01"}'
        values: 0+600x30
      - series: 'steadyloop_scan_lateness_seconds_bucket{plant="prompt",le="0.1"}'
        values: 0+600x30
      - series: 'steadyloop_scan_lateness_seconds_bucket{plant="prompt",le="+Inf"}'
        values: 0+600x30
    alert_rule_test:
      - {alertname: SteadyloopScansLate, eval_time: 10m, exp_alerts: []}
      - alertname: SteadyloopScansLate
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, plant: late}
            exp_annotations:
              summary: Scans of plant late start more than half a period late.

  - name: a loop that has lost its zone
    interval: 1m
    input_series:
      - series: 'steadyloop_loop_abnormal_reason{loop="lost",kind="zone"}'
        values: 1x30
      - series: 'steadyloop_loop_abnormal_reason{loop="spare",kind="service"}'
        values: 1x30
    alert_rule_test:
      - {alertname: SteadyloopLoopNotHolding, eval_time: 10m, exp_alerts: []}
      - alertname: SteadyloopLoopNotHolding
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, loop: lost}
            exp_annotations:
              summary: Loop lost does not hold a zone or a setpoint. The overview says why.

  - name: alarms that nobody acknowledges
    interval: 1m
    input_series:
      - series: 'steadyloop_alarms_unacknowledged'
        values: 1x9 0 2x20
    alert_rule_test:
      - {alertname: SteadyloopAlarmsUnacknowledged, eval_time: 20m, exp_alerts: []}
      - alertname: SteadyloopAlarmsUnacknowledged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Alarms have waited 15 minutes for an operator.
