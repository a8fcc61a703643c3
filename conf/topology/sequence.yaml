# A cycle through several graphs. Only their union must be connected.
name: sequence
graphs: [ring, star]  # names of topologies, or graph files
format: null  # edges, adjacency or adjlist, if the files are ambiguous
directed: false
