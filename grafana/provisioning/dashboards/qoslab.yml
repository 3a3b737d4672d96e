apiVersion: 1
providers:
  - name: qoslab
    type: file
    options:
      path: $QOSLAB_DASHBOARDS
