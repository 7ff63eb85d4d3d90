"""Checks the images that crashes leave, and that a workload covers what it is named for.

validator         recovers one image and compares it with the expected states
mirror_validator  validates both replicas of a mirror
shutdowns         checks that an image would reveal an unsafe shutdown
goals             checks that a workload has reached its goals
tree_changes      detects the R-tree splits and merges that a workload has caused
"""
