# Added to compose.yaml, this encrypts the three stores. docs/deploy.md says how to prepare the key file.
x-encrypted: &encrypted
  environment:
    MESHHOST_KEY_FILE: /run/secrets/node.key
  secrets: [node.key]

services:
  node1: *encrypted
  node2: *encrypted
  node3: *encrypted

secrets:
  node.key:
    file: ${NODE_KEY:?set the absolute path of the key file}
