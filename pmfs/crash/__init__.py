"""The crash explorer: runs the real engine, and checks every image that power loss could leave.

operation    an operation, and a workload made of operations
model/       the expected state after each operation, in plain Python
workloads/   the workloads that `pmfs crashtest` runs
simulation/  the real engine on an image in memory, with simulated CPUs and clients
recording/   the trace of a workload's stores, flushes and fences, and the images that it allows
validation/  recovers each image and compares it with the model
explorer     explores the crashes of one workload
campaign     runs many workloads on all cores, and the runs that omit one flush or fence
"""
