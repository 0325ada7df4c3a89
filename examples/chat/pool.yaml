subscribe: ["stream:chat.*"]
allow:
  publish: ["stream:chat.*"]
