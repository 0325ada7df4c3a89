allow:
  send: [accounts]
