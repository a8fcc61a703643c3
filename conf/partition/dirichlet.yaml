# Each class (or tenth of a continuous target) is shared out in random proportions.
name: dirichlet
alpha: 0.5  # small gives each class to few agents; large is close to iid
