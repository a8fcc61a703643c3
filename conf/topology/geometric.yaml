# Random points in the unit square, linked when they are near.
name: geometric
radius: null  # by default sqrt(2 ln(n) / (pi n))
