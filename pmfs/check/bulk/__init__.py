"""The bulk path for large pools, which validates simple regular files in batches with NumPy.

This path reports no problems. A file that it cannot validate takes the per-inode path, and a later
pass can move any file there.

filter        validates a batch of cells, logs and last data pages
simple_files  stores the validated files in columns, for the passes of the check
"""
