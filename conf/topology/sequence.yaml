# A cycle through several graphs. Only their union must be connected.
name: sequence
graphs: [ring, star]  # names of topologies, or graph files
directed: false
