_target_: dlearn.LocalDIGing
local_steps: 32  # between two exchanges; or a list with one per agent
outer_momentum: 0.7
tracking: true
overlap: 0  # send in the background, and add the result this many steps later
