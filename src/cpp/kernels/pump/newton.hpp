// Assembles the pump's real Jacobian level by level, and solves it as it goes:
//
//     [ D  U | r ]      [ 1  X       | y       ]
//     [ L  N | s ]  →   [ 0  N − L·X | s − L·y ],     then backwards   x = y − X·x_next.
//
// D is this level's block, N the next level's, U and L their couplings, and r and s their right
// sides; X = D⁻¹·U and y = D⁻¹·r. This is block-tridiagonal Gaussian elimination (the block Thomas
// algorithm), with partial pivoting within a level.
//
// X is stored and, if more right sides may come, a record of the elimination. Each node's columns
// are padded to whole vectors.
//
// See "Newton's method" in docs/theory.md.
#pragma once

#include "kernels/pump/substitution.hpp"

namespace twpa::PYTWPA_ISA {

class NewtonSolver {
    NewtonJob& job_;
    const Jacobian& jacobian_;
    const PumpPlan& plan_;
    const Levels& levels_;
    const int size_, node_vectors_, side_vectors_;
    RealBuffer stores_[2], block_store_;
    RealBlock front_{};
    Eliminator eliminator_;
    Vec largest_ = splat(0.0);
    int level_ = 0;

    double* vector_at(int side, int position) const {
        return vector_of(job_, side, levels_.order[levels_.spans[level_].begin + position]);
    }

    int slot(int node) const {
        return (levels_.level[node] == level_ ? 0 : levels_.width(level_)) + levels_.position[node];
    }

    template <class Function>
    void for_each_block(const Stamp& stamp, Function visit) {
        for (int i = 0; i < 2; ++i)
            for (int j = 0; j < 2; ++j)
                if (stamp[i] != ground && stamp[2 + j] != ground)
                    visit(front_.part(slot(stamp[i]) * size_, slot(stamp[2 + j]) * node_vectors_,
                                      size_, node_vectors_),
                          i == j ? 1.0 : -1.0);
    }

    void add_linear(int index) {
        const int dc = size_ % 2;
        const auto* values =
            jacobian_.linear + static_cast<std::ptrdiff_t>(index) * ((size_ + 1) / 2);
        for_each_block(plan_.linear[index], [&](RealBlock block, double sign) {
            const auto* value = values;
            if (dc) scalars(block[0])[0] += sign * (value++)->real();
            for (int i = dc; i < size_; i += 2, ++value) {
                double *upper = scalars(block[i]) + i, *lower = scalars(block[i + 1]) + i;
                upper[0] += sign * value->real();
                upper[1] -= sign * value->imag();
                lower[0] += sign * value->imag();
                lower[1] += sign * value->real();
            }
        });
    }

    // b times a phasor's conjugate acts on (re, im) as [Re b, Im b; Im b, −Re b].
    void add_conjugate(int index) {
        const int dc = size_ % 2;
        const auto* values =
            jacobian_.conjugate + static_cast<std::ptrdiff_t>(index) * ((size_ + 1) / 2) + dc;
        for_each_block(plan_.linear[index], [&](RealBlock block, double sign) {
            const auto* value = values;
            for (int i = dc; i < size_; i += 2, ++value) {
                double *upper = scalars(block[i]) + i, *lower = scalars(block[i + 1]) + i;
                upper[0] += sign * value->real();
                upper[1] += sign * value->imag();
                lower[0] += sign * value->imag();
                lower[1] -= sign * value->real();
            }
        });
    }

    void add_nonlinear(int element) {
        const RealBlock mixing = block_store_.shaped(size_, node_vectors_);
        mixing_block(jacobian_, element, scalars(mixing.data), node_vectors_ * lanes);
        for_each_block(plan_.nonlinear[element], [&](RealBlock block, double sign) {
            for (int i = 0; i < size_; ++i)
                for (int j = 0; j < node_vectors_; ++j)
                    block[i][j] = mul_add(splat(sign), mixing[i][j], block[i][j]);
        });
    }

    // `carried` is the last level's Schur complement, beside its right sides.
    void assemble(RealBlock carried) {
        const int own = levels_.width(level_), nodes = own + levels_.width(level_ + 1);
        const int sides_at = nodes * node_vectors_, held = own * node_vectors_;
        front_ = clear(stores_[level_ % 2].shaped(nodes * size_, sides_at + side_vectors_));
        for (int i = 0; i < carried.rows; ++i) {
            for (int j = 0; j < held; ++j) front_[i][j] = carried[i][j];
            for (int j = 0; j < side_vectors_; ++j) front_[i][sides_at + j] = carried[i][held + j];
        }
        const Range nonlinear = plan_.nonlinear_by_level.spans[level_];
        for (int k = nonlinear.begin; k < nonlinear.end; ++k)
            add_nonlinear(plan_.nonlinear_by_level.items[k]);
        const Range linear = plan_.linear_by_level.spans[level_];
        for (int k = linear.begin; k < linear.end; ++k) add_linear(plan_.linear_by_level.items[k]);
        for (int k = linear.begin; jacobian_.conjugate && k < linear.end; ++k)
            add_conjugate(plan_.linear_by_level.items[k]);
        for (int p = 0; p < own; ++p) {
            for (int side = 0; side < job_.right_sides; ++side) {
                const double* values = vector_at(side, p);
                for (int i = 0; i < size_; ++i)
                    scalars(front_[p * size_ + i] + sides_at)[side] += values[i];
            }
        }
    }

    // Stores X row by row, and puts y in the place of the right sides.
    double* eliminate(double* stored) {
        const int own = levels_.width(level_), next = levels_.width(level_ + 1), rows = own * size_;
        for (int p = 0; p < own; ++p)
            for (int j = 0; j < node_vectors_; ++j)
                eliminator_.eliminate_panel(front_.from_column(p * node_vectors_ + j),
                                            p * size_ + j * lanes,
                                            std::min(lanes, size_ - j * lanes), rows);
        for (int node = 0; node < own; ++node) {
            for (int i = 0; i < size_; ++i) {
                const Vec* row = front_[node * size_ + i] + own * node_vectors_;
                // The next row's store overwrites the padding of this one.
                for (int p = 0; p < next; ++p, stored += size_) {
                    for (int j = 0; j < node_vectors_; ++j, ++row) {
                        largest_ = max(largest_, abs(*row));
                        store(stored + j * lanes, *row);
                    }
                }
                for (int side = 0; side < job_.right_sides; ++side)
                    vector_at(side, node)[i] = scalars(row)[side];
            }
        }
        return stored;
    }

   public:
    explicit NewtonSolver(NewtonJob& job)
        : job_(job),
          jacobian_(job.jacobian),
          plan_(*jacobian_.plan),
          levels_(plan_.levels),
          size_(jacobian_.size),
          node_vectors_(vectors_for(size_)),
          side_vectors_(vectors_for(job.right_sides)) {}

    void run(Worker& worker) {
        double* stored = job_.workspace;
        eliminator_.record = job_.record;
        RealBlock carried{};
        for (level_ = 0; level_ < levels_.count(); ++level_) {
            if (level_ % 8 == 0 && worker.should_stop()) return;
            assemble(carried);
            stored = eliminate(stored);
            const int own = levels_.width(level_);
            carried = front_.from_row(own * size_).from_column(own * node_vectors_);
        }
        std::fill_n(stored, lanes, 0.0);
        substitute_backwards(job_, stored);
        job_.determinant_sign = eliminator_.sign;
        job_.growth = *std::max_element(scalars(&largest_), scalars(&largest_) + lanes);
    }
};

inline void solve_newton(NewtonJob& job, const Poll& poll) {
    run_parallel(1, 1, poll, [&](Worker& worker) {
        const FlushSubnormals flush;
        NewtonSolver(job).run(worker);
    });
}

}  // namespace twpa::PYTWPA_ISA
