# For `promtool test rules`. Each sick target raises its own alert, and the healthy one raises none.
rule_files:
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fairmesh", instance="healthy"}', values: 1x30}
      - {series: 'fairmesh_omega{instance="healthy"}', values: 1x30}
      - {series: 'fairmesh_upper_bound{instance="healthy"}', values: 1.01x30}
      - {series: 'fairmesh_lost_agents{instance="healthy"}', values: 0x19 1}
      - {series: 'fairmesh_stuck_agents{instance="healthy"}', values: 0x30}
      - {series: 'fairmesh_settled{instance="healthy"}', values: 0x30}
      - {series: 'fairmesh_settle_seconds_count{instance="healthy"}', values: 0+9x30}
      - {series: 'fairmesh_refused_patches_total{instance="healthy"}', values: 50x30}
      - {series: 'fairmesh_healthy{instance="healthy"}', values: 1x30}
      - {series: 'fairmesh_healthy{instance="halted"}', values: 1x10 0x20}
      - {series: 'up{job="fairmesh", instance="down"}', values: 1x10 0x20}
      - {series: 'fairmesh_lost_agents{instance="lost"}', values: 0x10 3x20}
      - {series: 'fairmesh_omega{instance="lost"}', values: 0x30}
      - {series: 'fairmesh_upper_bound{instance="lost"}', values: 1x30}
      - {series: 'fairmesh_stuck_agents{instance="stuck"}', values: 1x30}
      - {series: 'fairmesh_settled{instance="stalled"}', values: 0x30}
      - {series: 'fairmesh_settle_seconds_count{instance="stalled"}', values: 4x30}
      - {series: 'fairmesh_omega{instance="far"}', values: 0.5x30}
      - {series: 'fairmesh_upper_bound{instance="far"}', values: 1x30}
      - {series: 'fairmesh_lost_agents{instance="far"}', values: 0x30}
      - {series: 'fairmesh_refused_patches_total{instance="refusing"}', values: 0+5x30}
    promql_expr_test:
      - expr: sum by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="FairmeshDown", instance="down"}', value: 1}
          - {labels: '{alertname="FairmeshCannotAct", instance="halted"}', value: 1}
          - {labels: '{alertname="FairmeshAgentsLost", instance="lost"}', value: 1}
          - {labels: '{alertname="FairmeshCallbackStuck", instance="stuck"}', value: 1}
          - {labels: '{alertname="FairmeshNotSettling", instance="stalled"}', value: 1}
          - {labels: '{alertname="FairmeshFarFromBound", instance="far"}', value: 1}
          - {labels: '{alertname="FairmeshPatchesRefused", instance="refusing"}', value: 1}
