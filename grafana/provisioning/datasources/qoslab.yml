apiVersion: 1
datasources:
  - name: qoslab
    uid: qoslab-prometheus
    type: prometheus
    access: proxy
    url: $QOSLAB_PROMETHEUS
    isDefault: true
    jsonData: {timeInterval: 1s}
