// What is known of a chain's cells before any frequency is chosen. All threads share it.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/mixers.hpp"
#include "kernels/survey/tables.hpp"

namespace twpa::PYTWPA_ISA {

// The commonest cell of a kinetic line: a capacitor to ground, and a mixer alone.
struct PlainCell {
    int mixer = -1;  // negative if the cell is not plain
    Real capacitance = 0, capacitance_loss = 0;
    Real impedance = 0;  // of the mixer's mean slope
};

class Chain {
    const SurveyJob& job_;
    const SignalPlan& plan_;
    std::vector<PlainCell> plain_;  // [level]
    double tabled_share_ = 0;

    // Puts the harmonics of the mixers from `first` on in the lanes.
    void gather_harmonics(const void* table, int first, Complex* harmonics) const {
        for (int l = 0; l < lanes; ++l) {
            const Number* const row = row_of(table, job_, std::min(first + l, plan_.mixers - 1));
            for (int h = 0; h < job_.harmonics; ++h) {
                scalars(&harmonics[h].re)[l] = row[h].real();
                scalars(&harmonics[h].im)[l] = row[h].imag();
            }
        }
    }

    // Returns false if a pivot is poor, as it can be past a critical current.
    bool tabulate_mixers() {
        constexpr double worst_pivot = 30;  // costs under two digits
        const int kept = job_.kept, omitted = job_.omitted;
        const int* const harmonic_of = job_.harmonic_of;
        std::vector<double> beside(plan_.mixers);
        for (const Branch& branch : plan_.branches)
            if (!branch.linear()) beside[branch.mixer] = branch.mixer_inverse_inductance;
        impedances = MixerTable(plan_.mixers, kept, kept);
        drives = MixerTable(plan_.mixers, omitted, kept);
        if (job_.changes) changes = MixerTable(plan_.mixers, kept, kept);
        const MixerTable omitted_rows(1, omitted, kept);
        std::vector<Complex> harmonics(job_.harmonics);
        for (int first = 0; first < plan_.mixers; first += lanes) {
            gather_harmonics(job_.slopes, first, harmonics.data());
            Vec& mean = harmonics[harmonic_of[0]].re;
            mean =
                mean + gather([&](int l) { return beside[std::min(first + l, plan_.mixers - 1)]; });
            const View<Vec> z = impedances.group_of(first), rows = omitted_rows.group_of(0);
            fill_mirrored(z, harmonics.data(), harmonic_of);
            if (any_above(invert_real(z), splat(worst_pivot))) return false;
            fill_mirrored(rows, harmonics.data(), harmonic_of + kept * kept);
            multiply_real(z, rows, drives.group_of(first));
            if (!job_.changes) continue;
            gather_harmonics(job_.changes, first, harmonics.data());
            for (Complex& value : harmonics) value = value + value;
            const View<Vec> change = changes.group_of(first);
            fill_mirrored(change, harmonics.data(), harmonic_of);
            for (int n = 0; kept % 2 && n < kept; ++n)
                change[n][kept / 2] = splat(0.5) * change[n][kept / 2];
        }
        return true;
    }

    PlainCell find_plain(Range branches) const {
        if (branches.size() != 2) return {};
        const Part& shunt = plan_.parts[plan_.branches[branches.begin].part];
        const Branch& series = plan_.branches[branches.begin + 1];
        const Lumped& x = shunt.lumped;
        const bool is_capacitor = shunt.kind == Part::Kind::lumped && x.inverse_inductance == 0 &&
                                  x.conductance == 0 && x.two_level_loss == 0;
        if (!is_capacitor || series.linear() || !series.layers.empty()) return {};
        const double slope = row_of(job_.slopes, job_, series.mixer)[job_.harmonic_of[0]].real();
        return {series.mixer, static_cast<Real>(x.capacitance),
                static_cast<Real>(x.capacitance_loss),
                static_cast<Real>(1 / (slope + series.mixer_inverse_inductance))};
    }

   public:
    // These are empty unless they serve most of the mixers.
    MixerTable impedances;  // Z = Γ⁻¹
    MixerTable drives;      // the omitted sidebands' rows of Γ, times Z
    // The job's change of Γ. Its rows are doubled if they stand for two sidebands, so that a sum
    // over the rows is one over the sidebands.
    MixerTable changes;

    explicit Chain(const SurveyJob& job)
        : job_(job), plan_(*job.plan), plain_(plan_.levels.count() - 1) {
        constexpr double most_bytes = 256e6;  // past this, each mixer is inverted as it is met
        const double rows = job.kept * (job.changes ? 2 : 1) + job.omitted;
        const double bytes = sizeof(Real) * rows * job.kept * plan_.mixers;
        if (!job.is_mirrored || !is_mostly_fixed(plan_) || bytes > most_bytes) return;
        if (!tabulate_mixers()) {
            impedances = {};
            return;
        }
        tabled_share_ = fixed_share(plan_);
        for (std::size_t level = 0; level < plain_.size(); ++level)
            plain_[level] = find_plain(plan_.stages[level].branches);
    }

    bool is_mirrored() const { return !impedances.is_empty(); }
    double tabled_share() const { return tabled_share_; }  // of the mixers, that the table serves

    // Null if the level is not plain.
    const PlainCell* plain(int level) const {
        return plain_[level].mixer < 0 ? nullptr : &plain_[level];
    }
};

}  // namespace twpa::PYTWPA_ISA
