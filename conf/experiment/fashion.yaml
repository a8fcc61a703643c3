# @package _global_
# Ten agents on a ring, each with one class of Fashion-MNIST. Set data.root.
defaults:
  - override /data: fashion_mnist
  - override /partition: sorted
  - override /problem: mlp

agents: 10
steps: 1500
schedule: linear
