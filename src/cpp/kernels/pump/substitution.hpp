// Solves with the factors that newton.hpp stores. Both passes work in place on the right sides.
//
// X and y are as in newton.hpp. See "Newton's method" in docs/theory.md.
#pragma once

#include "kernels.hpp"
#include "kernels/linalg/real_blocks.hpp"

namespace twpa::PYTWPA_ISA {

inline double* vector_of(const NewtonJob& job, int side, int node) {
    return job.vectors + (static_cast<std::ptrdiff_t>(side) * job.jacobian.plan->nodes + node) *
                             job.jacobian.size;
}

// x = y − X·x_next, from the last level to the first. `end` is that of the stored X.
inline void substitute_backwards(const NewtonJob& job, const double* end) {
    const Levels& levels = job.jacobian.plan->levels;
    const int size = job.jacobian.size, width = vectors_for(size);
    RealBuffer store;
    for (int level = levels.count() - 2; level >= 0; --level) {
        const int own = levels.width(level), next = levels.width(level + 1);
        const int* nodes = levels.order.data() + levels.spans[level].begin;
        const RealBlock known = store.shaped(next, width);
        end -= static_cast<std::ptrdiff_t>(own) * size * next * size;
        for (int side = 0; side < job.right_sides; ++side) {
            for (int p = 0; p < next; ++p)
                std::copy_n(vector_of(job, side, nodes[own + p]), size, scalars(known[p]));
            const double* x = end;
            for (int node = 0; node < own; ++node) {
                double* y = vector_of(job, side, nodes[node]);
                for (int i = 0; i < size; ++i) {
                    Vec sum = splat(0.0);
                    // A load may run into the next row, where it meets the zeros that pad `known`.
                    for (int p = 0; p < next; ++p, x += size)
                        for (int j = 0; j < width; ++j)
                            sum = mul_add(load(x + j * lanes), known[p][j], sum);
                    y[i] -= total(sum);
                }
            }
        }
    }
}

// Takes one new right side through the recorded elimination, then substitutes.
inline void solve_again(NewtonJob& job) {
    const FlushSubnormals flush;
    const PumpPlan& plan = *job.jacobian.plan;
    const Levels& levels = plan.levels;
    const int size = job.jacobian.size;
    const double* record = job.record;
    std::vector<double> front;
    for (int level = 0; level < levels.count(); ++level) {
        const int own = levels.width(level), rows = (own + levels.width(level + 1)) * size;
        const int* nodes = levels.order.data() + levels.spans[level].begin;
        front.resize(rows, 0.0);
        for (int p = 0; p < own; ++p) {
            const double* values = vector_of(job, 0, nodes[p]);
            for (int i = 0; i < size; ++i) front[p * size + i] += values[i];
        }
        for (int p = 0; p < own; ++p)
            for (int j = 0; j < size; j += lanes)
                record = Eliminator::replay(record, front.data(), rows, p * size + j,
                                            std::min(lanes, size - j));
        for (int p = 0; p < own; ++p)
            std::copy_n(front.data() + p * size, size, vector_of(job, 0, nodes[p]));
        front.erase(front.begin(), front.begin() + own * size);
    }
    substitute_backwards(job, job.workspace + plan.workspace(size));
}

}  // namespace twpa::PYTWPA_ISA
