"""What a pool must contain after each operation, computed in plain Python.

operations  the class Model, with one method for each operation
nodes       the model's inodes
state       the visible state of a pool, which is what the explorer compares
arguments   the constants and generated data of the workloads
"""
