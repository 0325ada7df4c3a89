containers: 4
config:
  page_size: 50
