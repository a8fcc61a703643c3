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


def soft(x, reach):
    return np.sign(x) * np.maximum(abs(x) - reach, 0)


def positive_chebyshev(w, rounds=None):
    """(C + eI)/(1 + e), where C = T_k(shifted W)/T_k(shifted 1), from the eigenvalues."""
    values, vectors = np.linalg.eigh(w)
    if len(w) == 1 or values[-2] - values[0] < 1e-12:
        return np.full_like(w, 1 / len(w))
    low, high = values[0], values[-2]
    rounds = rounds or int(np.ceil(1 / np.sqrt(1 - max(-low, high)) - 1e-9))
    heights = np.polynomial.Chebyshev.basis(rounds, domain=[low, high])(values)
    e = 1 / heights[-1]
    return (vectors * (e * heights + e) / (1 + e)) @ vectors.T


def fast_atc_diging(p, gradient, x, d, count, beta, l1=0):
    v, y = x, gradient(x)
    for k in range(count):
        new = p(k) @ soft(v - d * y, d * l1)
        ahead = new + beta * (new - x)
        x, v, y = new, ahead, p(k) @ (y + gradient(ahead) - gradient(v))
    return v


def fast_nids(w, gradient, x, d, count, beta):
    laplacian = np.eye(len(x)) - w(0)
    m = laplacian / (np.linalg.eigvalsh(laplacian)[-1] or 1)
    v, dual = x, np.zeros_like(x)
    for _ in range(count):
        dual = dual + m @ (v - d * (gradient(v) + dual) - beta * x) / d.max()
        new = v - d * (gradient(v) + dual)
        x, v = new, new + beta * (new - x)
    return v


def compressed_mix(bits, shape):
    """(W, u) -> the mix of u, with a copy for each one-way link, for up to 256 float64 columns."""
    n = shape[0]
    copies = np.zeros((n, *shape))  # receiver, sender

    def mix(w, u):
        mixed = u.copy()
        for i, j in zip(*np.nonzero(w - np.diag(np.diag(w))), strict=True):
            change = u[j] - copies[i, j]
            fraction, exponent = np.frexp(abs(change).max() / (2 ** (bits - 1) - 1))
            scale = np.ldexp(np.ceil(32 * fraction) / 32, exponent) or 1
            copies[i, j] += np.round(change / scale) * scale
            mixed[i] += w[i, j] * copies[i, j]
            mixed[j] -= w[i, j] * copies[i, j]
        return mixed

    return mix


def faulty_mix(w, lateness, shape):
    """(k, u) -> the mix of u. lateness(k)[j, i] delays what j sends to i; inf loses it.

    w(k) is W_k. A link's messages always carry its largest weight, which is in w(None).
    """
    n, full = shape[0], w(None)
    taken, in_flight, newest = np.zeros((n, *shape)), [], {}
    ways = list(zip(*np.nonzero(full - np.diag(np.diag(full))), strict=True))

    def mix(k, u):
        now, late = w(k), lateness(k)
        for j, i in ways:
            if now[j, i]:
                in_flight.append((k + late[j, i], k, j, i, full[j, i] * u[j] - taken[j, i] / 4))
        for arrival, sent, j, i, message in in_flight:
            if arrival == k and sent > newest.get((j, i), (-1,))[0]:
                newest[j, i] = sent, message
        mixed = u.copy()
        for (j, i), (_, message) in newest.items():
            d = now[i, j] / full[i, j] * (message - full[i, j] * u[i] - taken[i, j] / 4)
            taken[i, j] += d
            mixed[i] += d
        return mixed

    return mix


def chebyshev_to_leave(w, left):
    """The polynomial of W of the lowest degree that leaves at most `left` of a disagreement."""
    values, vectors = np.linalg.eigh(w)
    for degree in range(1, 100):
        heights = np.polynomial.Chebyshev.basis(degree, domain=values[[0, -2]])(values)
        if heights[-1] * left >= 1:
            return (vectors * heights / heights[-1]) @ vectors.T
    raise AssertionError("the graph is too slow")


def local_diging(p, gradient, x, d, counts, beta=0.7, tracking=True, overlap=0, limit=np.inf):
    """x and the answer, after a round for each row of `counts`. `limit` clips each step."""
    y, c, late = x, 0 * x, (0, 0)
    for k, count in enumerate(np.array(counts)[:, :, None]):
        total = 0
        for step in range(1, count.max() + 1):
            g = gradient(x) * (step <= count)
            way, total = (g + c) * (step <= count), total + g
            x = x - d * way * np.minimum(limit / (np.linalg.norm(way, axis=1)[:, None] + 1e-6), 1)
            if step == min(overlap, count.max()):
                x, c = x + late[0], c + late[1]
        z, new = total / count + c, p(k) @ x
        late, y = (new + beta * (new - y) - x, (p(k) @ z - z) * tracking), new
        if not overlap:
            x, c = x + late[0], c + late[1]
    return x, y


def local_adamw(p, gradient, x, d, counts, beta=0.7, b1=0.9, b2=0.999, decay=0.01):
    y, c, m, v, mean_m, steps = x, 0 * x, 0 * x, 0 * x, 0 * x, 0
    for k, count in enumerate(np.array(counts)[:, :, None]):
        total = 0
        for step in range(1, count.max() + 1):
            is_on, g = step <= count, gradient(x)
            total, steps = total + g * is_on, steps + is_on
            m = np.where(is_on, b1 * m + (1 - b1) * (g + c), m)
            v = np.where(is_on, b2 * v + (1 - b2) * (g + c) ** 2, v)
            way = m / (1 - b1**steps) / (np.sqrt(v / (1 - b2**steps)) + 1e-8)
            x = x - is_on * d * (way + decay * x)
        z, new = total / count + c, p(k) @ x
        x, y, c = new + beta * (new - y), new, c + p(k) @ z - z
        v = np.maximum(p(k) @ (v / (1 - b2**steps)) * (1 - b2**steps), v / len(x))
        m = mean_m = b1**count * mean_m + (1 - b1**count) * (p(k) @ z)
    return x, y
