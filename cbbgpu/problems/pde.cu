#include "patches.cuh"

// u is 0 outside the grid. A point takes the energy of its edges below and to the right, and of any that leave the grid.
PASS {
    Totals totals;
    each_patch(rows, rows, columns, [&](auto at, int) {
        const auto values = at.template load<-1, ROWS + 2>(u);
        auto g = at.template load<0, ROWS>(source);
        real up = values[1] - values[0], edges = !at.IS_INNER && at.line == 0 ? up * up : 0, bulk = 0, work = 0;
        UNROLL for (int k = 0; k < ROWS; ++k) {
            const real here = values[k + 1], down = values[k + 2] - here, across = from_right(here) - here;
            const real square = here * here;
            edges = fma(down, down, fma(across, across, edges));  // all of these are 0 past the last row
            if (!at.IS_INNER && at.column == 0) edges += square;
            bulk = fma(square, fma(real(0.25), square, real(0.5)), bulk);
            work = fma(g[k], here, work);
            g[k] = fma(reaction, fma(here, square, here), -g[k]) - (down - up) - (across - from_left(across));
            up = down;
        }
        at.store(out, g);
        if (at.owns(0)) totals.sums[int(Sum::f)] += fma(real(0.5), edges, fma(reaction, bulk, -work));
    });
    totals.write(partials);
}
