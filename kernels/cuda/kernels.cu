// One thread for each channel or row. Arrays are in C order with that index last, so neighbouring threads read
// neighbouring addresses. Names in capitals come from the Python modules of the same kernels.

typedef long long Int;

#define KERNEL extern "C" __global__ void
#define THIS_THREAD(name, count)                                \
    const Int name = (Int)blockIdx.x * blockDim.x + threadIdx.x; \
    if (name >= count) return

__device__ inline double clip(double value, double low, double high) { return fmin(fmax(value, low), high); }

// Batcher's odd-even merge sort. All threads take the same steps, whatever their values.
__device__ void sort(double *x, Int count, Int stride) {
    for (Int size = 1; size < count; size *= 2)
        for (Int reach = size; reach; reach /= 2)
            for (Int first = reach % size; first < count - reach; first += 2 * reach)
                for (Int i = first; i < first + reach && i < count - reach; i++)
                    if ((i ^ (i + reach)) < 2 * size) {
                        const double a = x[i * stride], b = x[(i + reach) * stride];
                        x[i * stride] = fmin(a, b);
                        x[(i + reach) * stride] = fmax(a, b);
                    }
}

struct Block {
    double sum, variance;
};

__device__ Block block_at(const double *x, Int start, Int stride) {
    double sum = 0, squares = 0;
    for (Int t = start; t < start + BLOCK; t++) {
        sum += x[t * stride];
        squares += x[t * stride] * x[t * stride];
    }
    return {sum, (squares - sum * sum / BLOCK) / (BLOCK - 1)};
}

KERNEL window_features(Int channels, Int frames, const double *window, const double *basis, double *scratch,
                       double *out) {
    THIS_THREAD(c, channels);
    double *x = scratch + c;
    double mean = 0, squares = 0, cubes = 0, line = 0, bend = 0;
    for (Int t = 0; t < frames; t++) mean += window[t * channels + c];
    mean /= frames;
    for (Int t = 0; t < frames; t++) {
        const double value = x[t * channels] = window[t * channels + c] - mean;
        squares += value * value;
        cubes += value * value * value;
        line += basis[t] * value;
        bend += basis[frames + t] * value;
    }
    const double variance = squares / (frames - 1), deviation = sqrt(variance);

    const double usual = (squares - line * line - bend * bend) / frames;  // of the remainder's squares
    double spikes = 0, above = 0, below = 0;
    for (Int t = 0; t < frames; t++) {
        const double value = x[t * channels], rest = value - basis[t] * line - basis[frames + t] * bend;
        spikes += (rest * rest - usual) * (rest * rest - usual);
        above += value > TIE * deviation;
        below += value < -TIE * deviation;
    }

    double shift = 0, change = 0, lumps = 0, block_mean = 0;
    for (Int start = 0; start + BLOCK <= frames; start++) {
        const Block now = block_at(x, start, channels);
        if (start % BLOCK == 0) {  // Welford's update
            const double step = now.variance - block_mean;
            block_mean += step / (start / BLOCK + 1);
            lumps += step * (now.variance - block_mean);
        }
        if (start >= BLOCK) {
            const Block before = block_at(x, start - BLOCK, channels);
            shift = fmax(shift, fabs(now.sum - before.sum));
            change = fmax(change, fabs(now.variance - before.variance));
        }
    }

    sort(x, frames, channels);
    const Int quarter = frames / 4;
    double middle = 0;
    for (Int t = quarter; t < frames - quarter; t++) middle += x[t * channels];
    const double size = fmax(fmax(fabs(mean), MEAN_FLOOR * deviation), TINY), divisor = mean < 0 ? -size : size;
    const double left_out = (double)frames / (frames - 1) / (frames - 2);
    const double found[] = {
        mean,
        variance,
        lumps / (frames / BLOCK - 1),
        shift / BLOCK,
        change,
        line,
        bend,
        spikes * left_out * left_out / (frames - 1),
        variance / divisor,
        mean + x[0],
        mean + x[(frames - 1) * channels],
        (mean + middle / (frames - 2 * quarter)) / divisor,
        ((cubes + 3 * mean * squares) / frames + mean * mean * mean) / fmax(deviation, TINY),
        fmax(below, 1.0) / fmax(above, 1.0),
    };
    Int row = 0;
    for (const double feature : found) out[row++ * channels + c] = feature;
}

KERNEL log_kernel_sum(Int count, Int kernels, Int skip_self, const double *points, const double *centres,
                      double *out) {
    THIS_THREAD(i, count);
    double nearest = 0, total = 0;  // the sum is kept relative to the nearest centre so far
    for (Int k = 0; k < kernels; k++) {
        if (skip_self && k == i) continue;
        const double across = points[2 * i] - centres[2 * k], along = points[2 * i + 1] - centres[2 * k + 1];
        const double half = (across * across + along * along) / 2;
        if (total == 0 || half < nearest) {
            total = total == 0 ? 1.0 : total * exp(half - nearest) + 1;
            nearest = half;
        } else {
            total += exp(nearest - half);
        }
    }
    out[i] = log(total) - nearest;
}

struct Tail {
    const double *peaks;
    Int capacity, stride;
    double count, largest;
};

struct Profile {
    double shape, scale, cost, next;  // the cost is the negative log-likelihood per peak; Newton's next s
};

__device__ inline double off_zero(double s) { return fabs(s) < NEAR_ZERO ? NEAR_ZERO : s; }

__device__ Profile profile(const Tail &tail, double at) {
    const double s = off_zero(at), x = expm1(s), rate = x / tail.largest;
    double logs = 0, first = 0, second = 0;
    for (Int k = 0; k < tail.capacity; k++) {
        const double product = rate * tail.peaks[k * tail.stride], share = product / (1 + product);
        logs += log1p(product);
        first += share;
        second += share * share;
    }
    logs /= tail.count, first /= tail.count, second /= tail.count;
    const double shape = clip(logs, SHAPE_MIN, SHAPE_MAX), chain = (1 + x) / x;
    const double slope = first * (1 + 1 / shape) - 1;
    const double bend = 1 - second * (1 + 1 / shape) - (shape == logs ? first * first / (shape * shape) : 0.0);
    const double step = -slope * chain / fmax(bend * chain * chain + slope * chain, 1e-9);
    return {shape, shape / x, log(shape / x) + logs / shape + logs, s + clip(step, -1, 1)};
}

KERNEL fit_pareto(Int rows, Int capacity, const double *peaks, const double *start, double *out) {
    THIS_THREAD(row, rows);
    Tail tail = {peaks + row, capacity, rows, 0, 0};
    for (Int k = 0; k < capacity; k++) {
        tail.count += tail.peaks[k * rows] > 0;
        tail.largest = fmax(tail.largest, tail.peaks[k * rows]);
    }
    const double search[] = {SEARCH}, lowest = search[0], highest = search[sizeof search / sizeof *search - 1];
    double s = start[row];
    if (s != s) {
        double best = 1e300;
        for (const double at : search) {
            const double cost = profile(tail, at).cost;
            if (cost < best) best = cost, s = at;
        }
    }
    for (int turn = 0; turn < NEWTON_STEPS; turn++) {
        const double at = off_zero(s), next = profile(tail, at).next;
        s = clip(next, lowest, highest);
        if (fabs(next - at) <= SETTLED) break;
    }
    const Profile found = profile(tail, s);
    out[row] = found.shape;
    out[rows + row] = found.scale * tail.largest;
    out[2 * rows + row] = s;
}

KERNEL scan_peaks(Int channels, Int frames, Int sides, Int capacity, Int depth, Int mature, const double *values,
                  const double *signs, const double *isolation, const double *level, const double *threshold,
                  const double *ceiling, double *peaks, Int *peak_count, Int *seen, Int *quiet, double *recent,
                  const double *origin, double *ring, double *gaps, bool *flags) {
    THIS_THREAD(c, channels);
    double total = 0;
    Int oldest = 0;
    for (Int k = 0; k < depth; k++) total += ring[k * channels + c] = recent[k * channels + c];

    for (Int t = 0; t < frames; t++) {
        const double reading = values[t * channels + c] - origin[c], gap = depth ? reading - total / depth : reading;
        bool flagged = false;
        for (Int side = 0; side < sides; side++) {
            const Int at = side * channels + c, quiet_for = quiet[at]++;
            const double value = signs[side] * gap;
            if (value != value) continue;
            if (value > threshold[at]) {
                flagged = true;
                quiet[at] = 0;
                const bool near = value <= ceiling[at] && quiet_for >= NEAR_ISOLATION * isolation[c];
                if (!near && (quiet_for < isolation[c] || peak_count[at] < mature)) continue;
            }
            seen[at]++;
            if (value > level[at])
                peaks[at * capacity + peak_count[at]++ % capacity] = fmin(value, ceiling[at]) - level[at];
        }
        gaps[t * channels + c] = gap;
        flags[t * channels + c] = flagged;
        if (depth && !flagged && reading == reading) {
            total += reading - ring[oldest * channels + c];
            ring[oldest * channels + c] = reading;
            oldest = oldest + 1 < depth ? oldest + 1 : 0;
        }
    }
    for (Int k = 0; k < depth; k++) recent[k * channels + c] = ring[(oldest + k) % depth * channels + c];
}
