"""Runs the real engine on an image in memory.

session        performs the model's operations with the engine
machine        the simulated CPUs, and the seeded scheduler of a session's threads
clients        the simulated clients of `pmfs run`
state_reader   reads a pool's visible state into the model's types
index_queries  reads the results of a pool's region queries
"""
