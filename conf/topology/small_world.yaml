# A ring of nearest neighbours, each link rewired with probability p.
name: small_world
degree: null  # by default 4
p: 0.2
