"""The workloads of the crash explorer.

catalog     the workloads of each kind of run
operations  every operation, alone and in sequences
setups      the operations that create the pool on which a workload starts
basics, clients, containers, host, logs, losses, mirrors, races, regions, sharing, space
            one family of workloads each
"""
