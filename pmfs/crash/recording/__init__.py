"""Records what a workload does to the media, and derives the images that a crash could leave.

recorder           runs a workload's steps and builds the trace
persistence_calls  observes the flushes, fences and msync calls that the engine really issues
trace              the events of a trace
history            the states that durable linearizability allows at each point of a trace
images             the contents that the media could have at each point of a trace
"""
