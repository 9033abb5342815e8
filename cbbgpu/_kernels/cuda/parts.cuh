// For a pass of L-BFGS whose variables may be cut into parts. It is included after pairs.cuh.

struct Edges {
    index_t of_part[PARTS + 1];
};

struct Factors {
    float of_part[PARTS ? PARTS : 1];
};

// The factor of each element of a slot. It keeps nothing between slots, for a pass that has no register to spare.
template <typename Place>
__device__ auto factors_of(Place slot, const Edges& edges, const Factors& factors) {
    int part = 0;
    UNROLL for (int j = 1; j < PARTS; ++j) part += slot.start >= edges.of_part[j];
    auto values = slot.filled(factors.of_part[part]);
    if (slot.at(Place::COUNT - 1) >= edges.of_part[part + 1]) {
#pragma unroll 1
        while (++part < PARTS)  // rare
            UNROLL for (int k = 1; k < Place::COUNT; ++k)  // rare
                values[k] = slot.at(k) < edges.of_part[part] ? values[k] : factors.of_part[part];  // rare
    }
    return values;
}

template <typename Place>
__device__ auto factors_of(Place slot, Absent, Absent) {
    return slot.filled(1.0f);
}

// As `each_slot`, but one part after another, so that the body tests no edge. `flush` gets the part. A tile that holds
// an edge is taken once for each side of it.
template <typename Body, typename Flush>
__device__ void each_slot_by_part(const Edges& edges, index_t, bool is_aligned, Body body, Flush flush) {
    constexpr int TILE = RUN * DEPTH * THREADS;
    const index_t stride = index_t(gridDim.x) * TILE;
    index_t tile = index_t(blockIdx.x) * TILE;
#pragma unroll 1
    for (int part = 0; part < PARTS;) {
        const index_t begin = edges.of_part[part], end = edges.of_part[part + 1];
        if (tile >= end) {
            ++part;
            continue;
        }
        const index_t stretch_end = min(end, tile + NARROW_TERMS / (RUN * DEPTH) * stride);
        const index_t whole_end = is_aligned ? min(stretch_end, end - end % TILE) : 0;
        bool is_shared = false;  // the next part has the rest of the tile
#pragma unroll 1
        while (tile < stretch_end && !is_shared) {
            if (tile >= begin && tile < whole_end) {
#pragma unroll 1
                for (; tile < whole_end; tile += stride) body(Slot<RUN, DEPTH, true>{tile + threadIdx.x * RUN, end});
            } else {
                body(Slot<RUN, DEPTH, false>{tile + threadIdx.x * RUN, end, begin});  // rare
                is_shared = tile + TILE > end;
                tile += is_shared ? 0 : stride;
            }
        }
        flush(part);
        part += is_shared;
    }
}

template <typename Body, typename Flush>
__device__ void each_slot_by_part(Absent, index_t n, bool is_aligned, Body body, Flush flush) {
    each_slot<RUN, DEPTH>(n, is_aligned, body, [&] { flush(0); });
}
