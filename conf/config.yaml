defaults:
  - _self_
  - topology: ring
  - data: breast_cancer
  - partition: iid
  - problem: auto
  - algorithm: atc_diging
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

agents: null  # as many as the data or the graph file has, and otherwise 12
topology:
  weights: metropolis  # lazy_metropolis, max_degree or optimal
  link_failures: 0.0  # the chance that a link is down at a step
  sleep: 0.0  # the chance that an agent has all its links down at a step
  message_loss: 0.0  # the chance that a message is lost, one way and unknown to its sender
  delay: 0  # each message is late by up to this many steps
  accelerate: false  # auto, or a number of Chebyshev rounds per mix
  bits: null  # 8 or 4 compresses the messages
  seed: ${seed}

lr: auto  # theorem, a number, or a list with one per agent
lr_spread: 0.0  # multiply each agent's step by U(1 - lr_spread, 1 + lr_spread)
lr_redraw: false  # draw those factors anew at every step
steps: null  # the most to take: 100000 for a convex problem, 2000 for a neural one
tol: null  # 1e-8 in float64 and 1e-5 in float32; 0 takes exactly `steps`
seed: 0
device: cpu
dtype: null  # float64 for a convex problem, float32 for a neural one

# For neural problems only.
batch_size: 32  # per agent
optimizer: sgd  # each agent's local step: sgd or adamw
momentum: 0.0  # for sgd
max_grad_norm: null  # clips each agent's tracker
schedule: constant  # linear and cosine fall to 0
schedule_steps: null  # when the schedule reaches 0; by default at `steps`

sites: null  # a roster, for a job between organisations: see docs/sites.md
site: null  # this site's name in it
guarded: false  # true refuses data below data.min_rows or data.min_count, as sites= does
resume: null  # an earlier run's folder
agents_changed: false  # true resumes though named agents have left or joined
checkpoint_every: null  # steps; by default once a minute, and always at the end
log_every: null  # steps; by default often at first, then more rarely
timeout: 300  # seconds to wait for another process
rivals: {}  # other algorithms to run and plot beside this one, each with its lr

hydra:
  # Hydra would write into a folder before dlearn could check that no other run owns it.
  output_subdir: null
  run:
    dir: outputs  # Each run makes a folder in here. Any other value is the run's folder itself.
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
  job:
    chdir: false
  help:
    app_name: dlearn-train
    template: |
      Train one model over a network of agents that keep their own data.

      Usage: dlearn-train KEY=VALUE ...      (in a checkout: python train.py KEY=VALUE ...)

        dlearn-train topology=ring agents=20 partition=sorted
        dlearn-train data=file data.path=table.csv data.target=outcome
        dlearn-train --multirun algorithm=atc_diging,diging,nids
        dlearn-train resume=outputs/FOLDER steps=200000

      Choices (GROUP=NAME):

      $APP_CONFIG_GROUPS
      Settings for these choices (docs/configuration.md explains each, and what null means):

      $CONFIG
