# A rectangle.
name: grid
rows: null  # by default the squarest that holds the agents
