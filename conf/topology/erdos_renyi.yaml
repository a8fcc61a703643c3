# Each link is present with probability p.
name: erdos_renyi
p: null  # by default 2 ln(n) / n
directed: false
