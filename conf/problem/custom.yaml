# Your own module. Give its arguments as +problem.NAME=VALUE.
name: custom
l2: 0.0
_target_: null  # such as my_models.Net
