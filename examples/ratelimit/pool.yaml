config:
  capacity: 10
  per_second: 1
