"""The server of the daemon's socket. `pmfs.client.protocol` describes the protocol.

server                 accepts connections and dispatches each request to its handler
transaction_requests   the handlers for transactions
region_requests        the handlers for region queries and named indexes
pool_requests          the handlers for snapshots and growth, and `scrub_requests` for scrubs
mapping_requests       grants direct mappings to clients of `pmfs run`
connection_queue       supplies connections to those that cannot reach the listener
outcomes               makes a request take effect once across a restart, with `progress`
evictor                the interfaces that write back and evict the pages of kernel mappings
pool_access            verifies that a client can open the pool itself
caller_rules           applies a client's `permissions` and `sandbox`, and confines its paths to
                       its `passed_directory`, outside any `submounts`
client_mounts          the options of the mount that a client used, and the mount points on it
"""
