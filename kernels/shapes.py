"""k-Shape (Paparrizos and Gravano): clusters of sequences that are alike but for a shift."""

from .arrays import TINY, Array, Namespace
from .profile import centred, sliding

_ROUNDS = 20
_AT_ONCE = 2**19  # values in one tile


def standard(xp: Namespace, rows: Array) -> Array:
    """Each with a mean of 0 and a deviation of 1, or all zeros if it is flat."""
    return centred(xp, rows[None], normalise=True)[0][0]


def compare(xp: Namespace, rows: Array, others: Array) -> tuple[Array, Array]:
    """For each pair: 1 less the best normalised cross-correlation, and by how much the row then lags the other."""
    length = rows.shape[1]
    size = 1 << (2 * length - 1).bit_length()
    norms = [xp.sqrt((part * part).sum(axis=1)) for part in (rows, others)]
    a, b = (xp.fft.rfft(part / (norm[:, None] + TINY), size) for part, norm in zip((rows, others), norms, strict=True))
    products = xp.fft.irfft(a[:, None] * b.conj(), size).round(9)  # so that rounding does not choose among equals
    best = products.argmax(axis=2)
    both_flat = (norms[0] == 0)[:, None] & (norms[1] == 0)
    return xp.where(both_flat, 0.0, 1 - products.max(axis=2)), xp.where(best < length, best, best - size)


def aligned(xp: Namespace, rows: Array, centroid: Array) -> Array:
    """The rows shifted to match, padded with zeros, and standardised again."""
    places = xp.arange(rows.shape[1]) + compare(xp, rows, centroid[None])[1]
    inside = (places >= 0) & (places < rows.shape[1])
    return standard(xp, xp.take_along_axis(rows, places * inside, axis=1) * inside)


def scatter_root(xp: Namespace, rows: Array, rank: int) -> Array:
    """The `rank` rows whose scatter matrix is nearest to that of `rows`. The first is its leading eigenvector."""
    return xp.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :rank].T @ rows


def k_shape(xp: Namespace, rows: Array, k: int) -> tuple[Array, Array]:
    """Each standardised row's cluster, and the centroids. It starts from the rows furthest apart, not by chance."""
    chosen, apart = [0], compare(xp, rows, rows[:1])[0][:, 0]
    while len(chosen) < k and float(apart.max()) > 1e-6:
        chosen.append(int(apart.argmax()))
        apart = xp.minimum(apart, compare(xp, rows, rows[chosen[-1]][None])[0][:, 0])
    centroids, labels = rows[xp.asarray(chosen)], xp.full(len(rows), -1)
    for _ in range(_ROUNDS):
        before, labels = labels, compare(xp, rows, centroids)[0].argmin(axis=1)
        if bool((before == labels).all()):
            break
        for label in xp.unique(labels).tolist():
            members = aligned(xp, rows[labels == label], centroids[label])
            leading = scatter_root(xp, members, 1)[0]
            centroids[label] = standard(xp, -leading if float((members @ leading).sum()) < 0 else leading)
    return labels, centroids


def nearest_stretch(xp: Namespace, series: Array, centroids: Array, window: int) -> Array:
    """Subsequences x centroids: the least normalised distance to any stretch of each. NaN at a gap."""
    parts, stretches = sliding(xp, series, window), sliding(xp, xp.ascontiguousarray(centroids), window)
    out, places = xp.empty((len(parts), len(centroids))), stretches.shape[1]
    rows, wide = max(_AT_ONCE // places, 1), max(_AT_ONCE // (places * max(window, len(parts))), 1)
    for top in range(0, len(parts), rows):
        own, mean = centred(xp, parts[top : top + rows], normalise=True)
        size = (own * own).sum(axis=1) + mean
        for low in range(0, len(centroids), wide):
            others = standard(xp, stretches[low : low + wide]).reshape(-1, window)
            key = own @ others.T
            key -= xp.einsum("ij,ij->i", others, others) / 2
            out[top : top + rows, low : low + wide] = size[:, None] - 2 * key.reshape(len(own), -1, places).max(axis=2)
    return xp.sqrt(xp.maximum(out - 1e-12 * window, 0.0))
