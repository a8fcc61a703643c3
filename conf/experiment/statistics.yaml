# @package _global_
# A regression over sites, with standard errors: docs/statistics.md. Set data.path and data.target.
defaults:
  - override /data: file
  - override /algorithm: newton

data:
  test_fraction: 0.0
problem:
  l2: 0.0
guarded: true
