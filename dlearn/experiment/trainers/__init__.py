"""What the loop drives: a convex run or a neural one."""
