"""Tests of region queries. The directory is a package so that its modules can share one mount."""
