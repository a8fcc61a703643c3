# Equal random shares. Data that comes split among agents keeps its split.
name: iid
