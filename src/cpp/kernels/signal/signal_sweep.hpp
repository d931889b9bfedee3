// Runs the front along the circuit, for one batch of frequencies.
//
// See "The front" in docs/theory.md.
#pragma once

#include "kernels/signal/ladder.hpp"
#include "kernels/signal/nodal.hpp"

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
    bool on_ladder_ = false;

    // The ladder's reference admittance then goes by |s|, so that it is not zero at ω = 0.
    void leave_axis() {
        const Vec rate = gather([&](int l) { return job_.growth_rate[frequency_[l]]; });
        determinant = LogProduct();
        branches_.leave_axis(rate, determinant);
        for (Vec& omega : omega_)
            omega = gather([&](int l) {
                return std::copysign(std::hypot(lane(omega, l), lane(rate, l)), lane(omega, l));
            });
    }

    void tune(Vec shift) {
        for (int m = 0; m < job_.modes; ++m) {
            omega_[m] =
                shift + gather([&](int l) { return job_.omega[frequency_[l] * job_.modes + m]; });
            occupation_[m] = gather([&](int l) {
                return job_.thermal_omega > 0
                           ? 1 / std::expm1(std::abs(lane(omega_[m], l)) / job_.thermal_omega)
                           : 0.0;
            });
        }
        branches_.tune(omega_);
        if (job_.growth_rate) leave_axis();
        ladder_.tune(omega_);
        nodal_.tune(frequency_);
        front_.matrix = front_.fresh(0, 0);
        front_.unknowns = 0;
        front_.noisy.clear();
        front_.silent.clear();
        front_.tracks_loss = job_.noisy_drives > 0;
        front_.gram.reset(omega_, occupation_);
        on_ladder_ = false;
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
        for (int form = 0; form < Gram::forms; ++form)
            for (int i = 0; i < noisy; ++i)
                for (int j = 0; j < noisy; ++j)
                    job_.dissipation[((f * Gram::forms + form) * noisy + slot(i)) * noisy +
                                     slot(j)] = lane(front_.gram.entry(form, i, j), l);
        job_.defect[f] = std::sqrt(lane(branches_.inverter.defect, l));
        job_.growth[f] = std::sqrt(lane(ladder_.growth, l));
    }

    void set_on_ladder(bool is_ladder) {
        if (is_ladder && !on_ladder_) ladder_.enter();
        if (!is_ladder && on_ladder_) ladder_.leave();
        on_ladder_ = is_ladder;
    }

   public:
    LogProduct determinant;  // of all that has been passed, if the job is off the axis

    SignalSweep(const SignalJob& job, const FixedImpedances& fixed)
        : job_(job),
          plan_(*job.plan),
          branches_(job),
          ladder_(job, fixed, branches_, front_),
          nodal_(job, branches_, front_),
          omega_(job.modes),
          occupation_(job.modes) {}

    // Begins at the circuit's start, with this frequency and those after it.
    void start(std::ptrdiff_t first) {
        for (int l = 0; l < lanes; ++l)
            frequency_[l] = std::min<std::ptrdiff_t>(first + l, job_.frequencies - 1);
        tune(splat(0.0));
    }

    // Returns false if the run was cancelled.
    bool advance(Range levels, Worker& worker) {
        for (int level = levels.begin; level < levels.end; ++level) {
            const Stage& stage = plan_.stages[level];
            // A ladder's step is too cheap to look for a cancellation at each one.
            if ((!stage.is_ladder || level % 64 == 0) && worker.should_stop()) return false;
            set_on_ladder(stage.is_ladder);
            if (stage.is_ladder) {
                with_fixed_size(job_.modes,
                                [&](auto n) { ladder_.step<decltype(n)::value>(stage); });
            } else {
                nodal_.step(level);
            }
        }
        return true;
    }

    // Passes a stretch of ladder in one step.
    void pass(const Segment& segment) {
        set_on_ladder(true);
        ladder_.pass(segment);
    }

    void finish() const {
        for (int l = 0; l < lanes && (l == 0 || frequency_[l] > frequency_[l - 1]); ++l)
            write(frequency_[l], l);
    }

    void finish_determinant() const {
        for (int l = 0; l < lanes; ++l) {
            job_.log_determinant[frequency_[l]] = determinant.logarithm(l);
            job_.defect[frequency_[l]] = std::sqrt(lane(branches_.inverter.defect, l));
        }
    }

    // Sweeps a stretch of ladder by itself, at the given frequencies' ω plus `shift`. With twins,
    // the lanes sweep its counterparts. The segment is valid until this sweep is used again.
    const Segment* isolate(Range levels, const std::array<std::ptrdiff_t, lanes>& frequency,
                           Vec shift, const Twins* twins, Worker& worker) {
        frequency_ = frequency;
        branches_.twins = twins;
        tune(shift);
        ladder_.enter_matched();
        on_ladder_ = true;
        return advance(levels, worker) ? &ladder_.as_segment() : nullptr;
    }
};

}  // namespace twpa::PYTWPA_ISA
