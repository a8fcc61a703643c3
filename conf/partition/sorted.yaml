# Equal shares of the rows sorted by target: the hardest case.
name: sorted
