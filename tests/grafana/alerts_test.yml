rule_files: [../../grafana/prometheus/alerts.yml]
evaluation_interval: 1s
# In each test, one series should raise the alert and another should not.
tests:
  - interval: 1s
    input_series:
      - {series: 'qoslab_link_reservable_bytes_per_second{link="A -> B"}', values: 10x30}
      - {series: 'qoslab_link_reservable_bytes_per_second{link="B -> A"}', values: 10x30}
      - {series: 'qoslab_link_booked_bytes_per_second{link="A -> B",class="ef"}', values: 6x30}
      - {series: 'qoslab_link_booked_bytes_per_second{link="A -> B",class="af1"}', values: 5x30}
      - {series: 'qoslab_link_booked_bytes_per_second{link="B -> A",class="ef"}', values: 10x30}
      - {series: 'qoslab_link_dropped_packets_total{link="A -> B",class="ef"}', values: 0+1x30}
      - {series: 'qoslab_link_dropped_packets_total{link="A -> B",class="be"}', values: 0+9x30}
      - {series: 'qoslab_link_dropped_packets_total{link="B -> A",class="ef"}', values: 4x30}
    alert_rule_test:
      - {eval_time: 3s, alertname: LinkOverbooked, exp_alerts: []}
      - eval_time: 20s
        alertname: LinkOverbooked
        exp_alerts:
          - exp_labels: {severity: critical, link: A -> B}
            exp_annotations: {summary: The reservations on A -> B exceed its reservable bandwidth.}
      - eval_time: 20s
        alertname: BookedClassDrops
        exp_alerts:
          - exp_labels: {severity: critical, link: A -> B, class: ef}
            exp_annotations: {summary: "A -> B drops packets of class ef, which has reservations."}
  - interval: 1s
    input_series:
      - {series: 'qoslab_troubled_reservations{broker="1",state="down"}', values: 2x30}
      - {series: 'qoslab_troubled_reservations{broker="1",state="degraded"}', values: 0x15 1x15}
      - {series: 'up{job="qoslab",broker="2"}', values: 0x30}
      - {series: 'up{job="other"}', values: 0x30}
      - {series: 'qoslab_switch_connected{broker="1",switch="A"}', values: 0x30}
      - {series: 'qoslab_switch_connected{broker="1",switch="B"}', values: 1x30}
      - {series: 'qoslab_link_up{link="A -> B"}', values: 0x30}
      - {series: 'qoslab_link_up{link="C -> D"}', values: 1x30}
      - {series: 'qoslab_link_readings_fresh{link="A -> B"}', values: 0x30}
      - {series: 'qoslab_link_readings_fresh{link="C -> D"}', values: 0x30}
    alert_rule_test:
      - eval_time: 20s
        alertname: ReservationsInTrouble
        exp_alerts:
          - exp_labels: {severity: warning, broker: "1", state: down}
            exp_annotations: {summary: 2 reservations in area 1 are down.}
      - eval_time: 20s
        alertname: BrokerAway
        exp_alerts:
          - exp_labels: {severity: critical, job: qoslab, broker: "2"}
            exp_annotations: {summary: The broker of area 2 is not answering.}
      - eval_time: 20s
        alertname: SwitchAway
        exp_alerts:
          - exp_labels: {severity: warning, broker: "1", switch: A}
            exp_annotations: {summary: Switch A is not connected to area 1.}
      - eval_time: 20s
        alertname: LinkDown
        exp_alerts:
          - exp_labels: {severity: warning, link: A -> B}
            exp_annotations: {summary: A -> B is not up.}
      - eval_time: 20s
        alertname: ReadingsStale
        exp_alerts:
          - exp_labels: {severity: warning, link: C -> D}
            exp_annotations: {summary: The queues of C -> D are not being read.}
  - interval: 1s
    input_series:
      - {series: 'qoslab_link_budget_seconds{link="A -> B",class="guaranteed-1"}', values: 0.015x90}
      - {series: 'qoslab_link_budget_seconds{link="A -> B",class="guaranteed-2"}', values: 0.045x90}
      - {series: 'qoslab_link_wait_seconds{link="A -> B",class="guaranteed-1"}', values: 0.03x25 0x65}
      - {series: 'qoslab_link_wait_seconds{link="A -> B",class="guaranteed-2"}', values: 0x90}
      - {series: 'qoslab_violation_causes_total{broker="1",cause="queue-drops"}', values: 0x10 1x80}
      - {series: 'qoslab_violation_causes_total{broker="1",cause="queue-delay"}', values: 3x90}
      - {series: 'qoslab_violation_causes_total{broker="1",cause="emulator"}', values: 0x10 1x80}
      - {series: 'qoslab_emulator_behind{broker="0",switch="A"}', values: 1x90}
      - {series: 'qoslab_emulator_behind{broker="1",switch="A"}', values: 1x90}
      - {series: 'qoslab_emulator_behind{broker="1",switch="B"}', values: 0x90}
    alert_rule_test:
      - eval_time: 20s
        alertname: QueueOverBudget
        exp_alerts:
          - exp_labels: {severity: critical, link: A -> B, class: guaranteed-1}
            exp_annotations: {summary: Packets wait longer than the budget in queue guaranteed-1 of A -> B.}
      - eval_time: 20s
        alertname: QueuesHarmReservations
        exp_alerts:
          - exp_labels: {severity: critical, broker: "1", cause: queue-drops}
            exp_annotations: {summary: "Reservations in area 1 were degraded in the last minute: queue-drops."}
      - {eval_time: 80s, alertname: QueuesHarmReservations, exp_alerts: []}
      - eval_time: 20s
        alertname: EmulatorBehind
        exp_alerts:
          - exp_labels: {severity: warning, switch: A}
            exp_annotations: {summary: "The emulator cannot keep up at switch A: lower the rates, or stop other work on the machine."}
