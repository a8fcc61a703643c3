# Links, a matrix, or a graph format such as GraphML. See docs/graph-files.md.
name: file
path: null
format: null  # edges, adjacency, weights or adjlist, if the file is ambiguous
directed: false
largest_component: false  # of a disconnected graph, keep the largest part
