# Three nodes on one machine. docs/deploy.md says how to start them.
name: meshhost

x-node: &node
  build:
    context: ../..
    dockerfile: examples/deploy/Dockerfile
  environment:
    MESHHOST_TOKEN: ${MESHHOST_TOKEN:?set the admin token}
    MESHHOST_CLUSTER_SECRET: ${MESHHOST_CLUSTER_SECRET:?set the secret that admits a node}
    MESHHOST_PEER_LISTEN: 0.0.0.0:7701
    # The three form a cluster once all are there and empty. One that loses its volume joins the other two.
    MESHHOST_JOIN: node1:7701,node2:7701,node3:7701
    MESHHOST_BOOTSTRAP_EXPECT: "3"
  healthcheck:
    test: [CMD, meshhost, status]
    interval: 10s
    start_period: 2m
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 60s

services:
  node1:
    <<: *node
    command: [serve, --advertise, "node1:7701"]
    ports: ["127.0.0.1:7700:7700"]
    volumes: ["node1:/data"]
  node2:
    <<: *node
    command: [serve, --advertise, "node2:7701"]
    ports: ["127.0.0.1:7710:7700"]
    volumes: ["node2:/data"]
  node3:
    <<: *node
    command: [serve, --advertise, "node3:7701"]
    ports: ["127.0.0.1:7720:7700"]
    volumes: ["node3:/data"]

volumes:
  node1:
  node2:
  node3:
