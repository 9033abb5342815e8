// The loop of a pass whose variables may be cut into parts. It takes one part after another, so its body tests no edge.
// It is included after pairs.cuh.

struct Edges {
    index_t of_part[PARTS + 1];
};

struct Factors {
    float of_part[PARTS ? PARTS : 1];
};

__device__ float factor_of(const Factors& factors, int part) { return factors.of_part[part]; }
__device__ float factor_of(Absent, int) { return 1; }

// As `each_slot`, but the body and `flush` also get the part. A tile that holds an edge is taken once for each side.
template <typename Body, typename Flush>
__device__ void each_slot_by_part(const Edges& edges, index_t n, bool is_aligned, Body body, Flush flush) {
    constexpr int TILE = RUN * DEPTH * THREADS;
    // Counting tiles takes half the registers of counting elements.
    int tile = blockIdx.x;
    const auto start = [&] { return index_t(tile) * TILE + threadIdx.x * RUN; };
#pragma unroll 1
    for (int part = 0; part < PARTS;) {
        if (index_t(tile) * TILE >= edges.of_part[part + 1]) {
            ++part;
            continue;
        }
        const int stretch_end = tile + NARROW_TERMS / (RUN * DEPTH) * gridDim.x;
        bool is_finished = false;
#pragma unroll 1
        while (tile < stretch_end && !is_finished) {
            const index_t begin = edges.of_part[part], end = edges.of_part[part + 1];
            const int whole_end = is_aligned && index_t(tile) * TILE >= begin ? min(stretch_end, int(end / TILE)) : 0;
            if (tile < whole_end) {
#pragma unroll 1
                for (; tile < whole_end; tile += gridDim.x) body(Slot<RUN, DEPTH, true>{start(), n}, part);
            } else {
                body(Slot<RUN, DEPTH, false>{start(), end, begin}, part);  // rare
                is_finished = index_t(tile + 1) * TILE > edges.of_part[part + 1];  // the next part has the rest of it
                tile += is_finished ? 0 : gridDim.x;
            }
            is_finished |= index_t(tile) * TILE >= edges.of_part[part + 1];
        }
        flush(part);
        part += is_finished;
    }
}

template <typename Body, typename Flush>
__device__ void each_slot_by_part(Absent, index_t n, bool is_aligned, Body body, Flush flush) {
    each_slot<RUN, DEPTH>(n, is_aligned, [&](auto slot) { body(slot, 0); }, [&] { flush(0); });
}
