# A rectangle whose opposite sides are joined.
name: torus
rows: null  # by default the squarest that holds the agents
