"""The published equations in NumPy, written without dlearn's code.

Each takes w(k), gradient(x), x0, a column of steps and a count, and returns x_count.
"""

import numpy as np


def atc_diging(w, gradient, x, d, count):
    y = gradient(x)
    for k in range(count):
        new = w(k) @ (x - d * y)
        x, y = new, w(k) @ (y + gradient(new) - gradient(x))
    return x


def diging(w, gradient, x, d, count):
    y = gradient(x)
    for k in range(count):
        new = w(k) @ x - d * y
        x, y = new, w(k) @ y + gradient(new) - gradient(x)
    return x


def push_diging(w, gradient, x, d, count):
    u, v, y = x, np.ones((len(x), 1)), gradient(x)
    for k in range(count):
        u, v = w(k) @ (u - d * y), w(k) @ v
        x, y = u / v, w(k) @ y + gradient(u / v) - gradient(x)
    return x


def dgd(w, gradient, x, d, count):
    for k in range(count):
        x = w(k) @ x - d * gradient(x)
    return x


def extra(w, gradient, x, d, count):
    both = np.eye(len(x)) + w(0)
    old, x = x, w(0) @ x - d * gradient(x)
    for _ in range(count - 1):
        old, x = x, both @ x - both @ old / 2 - d * (gradient(x) - gradient(old))
    return x


def nids(w, gradient, x, d, count):
    tilde = np.eye(len(x)) - d * (np.eye(len(x)) - w(0)) / (2 * d.max())
    old, x = x, x - d * gradient(x)
    for _ in range(count - 1):
        old, x = x, tilde @ (2 * x - old - d * (gradient(x) - gradient(old)))
    return x


TRANSCRIPTIONS = {
    "ATCDIGing": atc_diging,
    "DIGing": diging,
    "PushDIGing": push_diging,
    "DGD": dgd,
    "EXTRA": extra,
    "NIDS": nids,
}
