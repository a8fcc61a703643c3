"""One file per algorithm: its equations, what it accepts, and what `lr=auto` must know of it."""
