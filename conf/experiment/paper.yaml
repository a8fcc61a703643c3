# @package _global_
# The paper's numerical test. Its data, graph and base steps are a reconstruction: docs/paper.md.
defaults:
  - override /topology: paper
  - override /data: paper
  - override /problem: huber

topology:
  link_failures: 0.6
problem:
  threshold: 2.0
  l2: 0.0
  intercept: false
lr: 1.2
lr_spread: 0.5
lr_redraw: true
rivals:
  diging: 0.35
  push_diging: 0.35
steps: 6000
tol: 1.0e-12
log_every: 1
