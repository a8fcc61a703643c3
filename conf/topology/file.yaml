# An edge list, an adjacency or weight matrix, GraphML or GML. See docs/input-files.md.
name: file
path: null
format: null  # edges, adjacency or weights, if the file is ambiguous
directed: false
