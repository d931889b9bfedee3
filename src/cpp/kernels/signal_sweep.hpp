// Runs the front from one end of the circuit to the other, for one batch of frequencies at a time.
#pragma once

#include "kernels/ladder.hpp"
#include "kernels/nodal.hpp"

namespace twpa::PYTWPA_ISA {

class SignalSweep {
    const SignalJob& job_;
    const SignalPlan& plan_;
    Branches branches_;
    Front front_;
    Ladder ladder_;
    Nodal nodal_;
    std::vector<Vec> omega_, occupation_;
    std::array<std::ptrdiff_t, lanes> frequency_{};

    void start(std::ptrdiff_t first) {
        for (int l = 0; l < lanes; ++l)
            frequency_[l] = std::min<std::ptrdiff_t>(first + l, job_.frequencies - 1);
        for (int m = 0; m < job_.modes; ++m) {
            auto column = [&](const double* table) {
                return gather([&](int l) { return table[frequency_[l] * job_.modes + m]; });
            };
            omega_[m] = column(job_.omega);
            occupation_[m] = job_.occupation ? column(job_.occupation) : splat(0.0);
        }
        branches_.tune(omega_);
        ladder_.tune(omega_);
        nodal_.tune(omega_, frequency_);
        front_.matrix = front_.fresh(0, 0);
        front_.unknowns = 0;
        front_.noisy.clear();
        front_.silent.clear();
        front_.tracks_loss = job_.noisy_drives > 0;
        front_.gram.reset(omega_, occupation_);
    }

    void write(std::ptrdiff_t f, int l) const {
        const auto drives = static_cast<std::ptrdiff_t>(job_.drives.size());
        const int modes = job_.modes, rows = front_.matrix.rows, noisy = job_.noisy_drives;
        int column = 0;
        for (const auto* group : {&front_.noisy, &front_.silent}) {
            for (int drive : *group) {
                auto* response = job_.response + (f * drives + drive) * rows;
                for (int row = 0; row < rows; ++row)
                    response[plan_.port_order[row / modes] * modes + row % modes] =
                        lane(front_.matrix[row][column], l);
                ++column;
            }
        }
        auto slot = [&](int i) { return job_.noisy_slot[front_.noisy[i]]; };
        for (int form = 0; form < 3; ++form)
            for (int i = 0; i < noisy; ++i)
                for (int j = 0; j < noisy; ++j)
                    job_.dissipation[((f * 3 + form) * noisy + slot(i)) * noisy + slot(j)] =
                        lane(front_.gram.entry(form, i, j), l);
        job_.defect[f] = std::sqrt(lane(branches_.inverter.defect, l));
        job_.growth[f] = std::sqrt(lane(ladder_.growth, l));
    }

   public:
    SignalSweep(const SignalJob& job, const FixedImpedances& fixed)
        : job_(job),
          plan_(*job.plan),
          branches_(job),
          ladder_(job, fixed, branches_, front_),
          nodal_(job, branches_, front_),
          omega_(job.modes),
          occupation_(job.modes) {}

    void run(std::ptrdiff_t first, Worker& worker) {
        start(first);
        bool on_ladder = false;
        for (int level = 0; level < plan_.levels.count(); ++level) {
            const Stage& stage = plan_.stages[level];
            const bool is_ladder = stage.is_ladder && level > 0;
            if ((!is_ladder || level % 64 == 0) && worker.should_stop()) return;
            if (is_ladder && !on_ladder) ladder_.enter();
            if (!is_ladder && on_ladder) ladder_.leave();
            on_ladder = is_ladder;
            if (is_ladder) {
                with_fixed_size(job_.modes,
                                [&](auto n) { ladder_.step<decltype(n)::value>(stage); });
            } else {
                nodal_.step(level);
            }
        }
        for (int l = 0; l < lanes && first + l < job_.frequencies; ++l) write(first + l, l);
    }
};

inline void scatter(const SignalJob& job, int threads, const Poll& poll) {
    const FixedImpedances fixed(job);
    run_parallel(static_cast<std::size_t>(vectors_for(job.frequencies)), threads, poll,
                 [&](Worker& worker) {
                     const FlushSubnormals flush;
                     SignalSweep sweep(job, fixed);
                     for (std::size_t batch; worker.take(batch);)
                         sweep.run(static_cast<std::ptrdiff_t>(batch) * lanes, worker);
                 });
}

}  // namespace twpa::PYTWPA_ISA
