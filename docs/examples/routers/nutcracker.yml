# nutcracker --conf-file nutcracker.yml --stats-addr 127.0.0.1
cache:
  listen: 127.0.0.1:22121
  distribution: ketama
  hash: md5
  # Ejection lends a dead node's keys to the others, which serve their old copies the next time.
  auto_eject_hosts: false
  # With more, a client's pipelined commands can overtake each other.
  server_connections: 1
  # Milliseconds. Without it, a frozen node holds its requests for ever.
  timeout: 1000
  # ADDRESS:WEIGHT NAME. Keys follow the name, so a node can move to another address.
  servers:
    - 127.0.0.1:11211:1 node1
    - 127.0.0.1:11212:1 node2
    - 127.0.0.1:11213:1 node3
