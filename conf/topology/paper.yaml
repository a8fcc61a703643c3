# A connected random graph with a given number of links.
name: paper
links: 23
