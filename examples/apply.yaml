modules:
  - name: counter
    file: counter
  - name: kv
    file: kv
pools:
  - name: counter
    module: counter
  - name: settings
    module: kv
    containers: 4
    config:
      page_size: 50
    limits:
      timeout: 2s
      memory: 32MiB
