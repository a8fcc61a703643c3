# A line.
name: path
