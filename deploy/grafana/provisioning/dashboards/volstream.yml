apiVersion: 1
providers:
  - name: volstream
    folder: volstream
    type: file
    options:
      path: /etc/grafana/dashboards
