// The matrices of one branch over all sidebands, at one frequency per lane. "Admittance" and
// "impedance" relate current to flux here, so a pumped inductor's do not depend on frequency.
//
// See "The conversion matrix" in docs/theory.md.
#pragma once

#include "kernels.hpp"
#include "kernels/linalg/triangles.hpp"
#include "kernels/signal/cell.hpp"
#include "kernels/signal/gram.hpp"

namespace twpa::PYTWPA_ISA {

class Branches {
    const SignalJob& job_;
    const std::vector<Part>& parts_;
    const int modes_;
    std::vector<Vec> omega_, omega_squared_, omega_loss_, shift_;
    std::vector<Vec> polarisation_;  // tanh(ħω/2kT) of the two-level systems; empty if none
    std::vector<Complex> diagonal_, rest_, scale_;
    // Off the axis only: s = σ + jω, its square, and the factor on C_loss.
    std::vector<Complex> s_, s_squared_, s_loss_;
    Buffer system_, result_, inverse_, slopes_;

    template <class T>
    const T& twin(const std::vector<T>& table, std::size_t index, int l) const {
        return table[index * twins->count + l * twins->count / lanes];
    }

    PYTWPA_INLINE Vec field(int part, double Lumped::* member) const {
        if (!twins) return splat(parts_[part].lumped.*member);
        return gather([&](int l) { return parts_[twin(twins->part, part, l)].lumped.*member; });
    }

    PYTWPA_INLINE Vec beside_mixer(const Branch& branch) const {
        if (!twins) return splat(branch.mixer_inverse_inductance);
        return gather(
            [&](int l) { return twin(twins->branch, branch.mixer, l)->mixer_inverse_inductance; });
    }

    PYTWPA_NOINLINE Complex lumped_off_axis(int part, int m) const {
        const Lumped& x = parts_[part].lumped;
        const Complex y = splat(x.inverse_inductance, 0) + splat(x.conductance) * s_[m] +
                          splat(x.capacitance) * s_squared_[m] +
                          splat(x.capacitance_loss) * s_loss_[m];
        if (polarisation_.empty()) return y;
        return y + (splat(x.two_level_loss) * polarisation_[m]) * (splat(0, -1) * s_squared_[m]);
    }

    PYTWPA_INLINE Complex lumped_at(int part, int m) const {
        if (is_off_axis()) return lumped_off_axis(part, m);
        const Vec re = mul_sub(omega_squared_[m], field(part, &Lumped::capacitance),
                               field(part, &Lumped::inverse_inductance));
        if (!parts_[part].lossy) return {re, splat(0.0)};
        const Vec im = mul_add(omega_loss_[m], field(part, &Lumped::capacitance_loss),
                               omega_[m] * field(part, &Lumped::conductance));
        if (polarisation_.empty()) return {re, im};
        return {re, mul_add(omega_squared_[m] * polarisation_[m],
                            field(part, &Lumped::two_level_loss), im)};
    }

    // Each such division eliminates an inner node, so it is a pivot of the whole circuit.
    PYTWPA_INLINE Complex inverse_of(Complex pivot) const {
        if (is_off_axis()) inverter.determinant->multiply(pivot);
        return reciprocal(pivot);
    }

    Complex combined_at(const Part& part, int m) const {
        const Complex x = value_at({false, part.first}, m), y = value_at({false, part.second}, m);
        return part.kind == Part::Kind::parallel ? x + y : x * y * inverse_of(x + y);
    }

    PYTWPA_INLINE Complex value_at(const Layer& layer, int m) const {
        const Part& part = parts_[layer.part];
        const Complex y =
            part.kind == Part::Kind::lumped ? lumped_at(layer.part, m) : combined_at(part, m);
        return layer.in_series ? inverse_of(y) : y;
    }

    const std::complex<double>* slopes_of(const Branch& branch) const {
        return job_.slopes + static_cast<std::ptrdiff_t>(branch.mixer) * job_.harmonics;
    }

    // Calls `use` with the mixer's harmonics: plain numbers, or lanes where twins differ.
    template <class Function>
    PYTWPA_INLINE auto with_slopes(const Branch& branch, Function use) {
        if (!twins) return use(slopes_of(branch));
        const std::complex<double>* slopes[lanes];
        for (int l = 0; l < lanes; ++l)
            slopes[l] = slopes_of(*twin(twins->branch, branch.mixer, l));
        Complex* const gathered = slopes_.shaped(1, job_.harmonics).data;
        for (int h = 0; h < job_.harmonics; ++h)
            gathered[h] = {gather([&](int l) { return slopes[l][h].real(); }),
                           gather([&](int l) { return slopes[l][h].imag(); })};
        return use(static_cast<const Complex*>(gathered));
    }

    // Γ, whose entry (m, n) is the slope's harmonic that carries sideband n to sideband m.
    Block mixing_matrix(const Branch& branch, Block gamma) {
        const Vec beside = beside_mixer(branch);
        return with_slopes(branch, [&](const auto* slope) {
            const int* harmonic = job_.harmonic_of;
            for (int m = 0; m < gamma.rows; ++m) {
                for (int n = 0; n < gamma.cols; ++n) gamma[m][n] = spread(slope[*harmonic++]);
                gamma[m][m].re = gamma[m][m].re + beside;
            }
            return gamma;
        });
    }

    // What lies across the mixer of a branch with a Hermitian core.
    PYTWPA_INLINE void find_shift(const Branch& branch) {
        const bool is_loaded = !branch.layers.empty() && !branch.layers[0].in_series;
        if (is_loaded) real_admittance(branch.layers[0].part, shift_.data());
        const Vec beside = beside_mixer(branch);
        for (Vec& value : shift_) value = is_loaded ? value + beside : beside;
    }

   public:
    Inverter inverter;
    const Twins* twins = nullptr;

    explicit Branches(const SignalJob& job)
        : job_(job),
          parts_(job.plan->parts),
          modes_(job.modes),
          omega_(modes_),
          omega_squared_(modes_),
          omega_loss_(modes_),
          shift_(modes_),
          polarisation_(job.plan->two_level_omega > 0 ? modes_ : 0),
          diagonal_(modes_),
          rest_(modes_),
          scale_(modes_) {}

    void tune(const std::vector<Vec>& omega) {
        for (int m = 0; m < modes_; ++m) {
            omega_[m] = omega[m];
            omega_squared_[m] = omega[m] * omega[m];
            omega_loss_[m] = omega[m] * abs(omega[m]);
        }
        for (std::size_t m = 0; m < polarisation_.size(); ++m)
            polarisation_[m] = gather([&](int l) {
                return std::tanh(lane(omega[m], l) / (2 * job_.plan->two_level_omega));
            });
        inverter.defect = splat(0.0);
    }

    // After `tune`: lets the waves grow at the rate σ, and gathers every pivot in `determinant`.
    void leave_axis(Vec growth_rate, LogProduct& determinant) {
        inverter.determinant = &determinant;
        for (auto* values : {&s_, &s_squared_, &s_loss_}) values->resize(modes_);
        for (int m = 0; m < modes_; ++m) {
            s_[m] = {growth_rate, omega_[m]};
            s_squared_[m] = s_[m] * s_[m];
            s_loss_[m] = splat(0, m < job_.centre ? 1 : -1) * s_squared_[m];
        }
    }

    PYTWPA_INLINE bool is_off_axis() const { return inverter.determinant != nullptr; }

    // Current per flux of a resistor.
    Complex resistor(double conductance, int m) const {
        return splat(conductance) * (is_off_axis() ? s_[m] : Complex{splat(0.0), omega_[m]});
    }

    // Whether its admittance is complex. A growing wave stores energy, which acts as a loss.
    bool lossy(const Layer& layer) const { return parts_[layer.part].lossy || is_off_axis(); }

    // A linear part's impedance if it is in series, else its admittance. Valid until the next call.
    const Complex* diagonal(const Layer& layer) {
        for (int m = 0; m < modes_; ++m) diagonal_[m] = value_at(layer, m);
        return diagonal_.data();
    }

    // The layers' chain matrix takes the mixer's (flux, current) to the terminals':
    // flux = A·φ + B·Γφ and current = C·φ + D·Γφ, with AD − BC = 1.
    // So Z = D⁻¹(C + D·Γ)⁻¹ + B/D, which takes one inversion however many layers there are. φ is
    // the mixer's flux, Γ its mixing matrix, and A, B, C and D are diagonal over the sidebands.
    struct Factored {
        Block system;                 // C + D·Γ
        const Complex *scale, *rest;  // 1/D and B/D
        bool scaled;                  // false if D is 1
    };

    // Of a branch with a mixer. Valid until the next call, like the two below.
    Factored factor(const Branch& branch) {
        const Block system = mixing_matrix(branch, system_.shaped(modes_, modes_));
        auto in_parallel = [](const Layer& layer) { return !layer.in_series; };
        const bool scaled =
            !std::is_partitioned(branch.layers.begin(), branch.layers.end(), in_parallel);
        for (int m = 0; m < modes_; ++m) {
            Complex a = splat(1, 0), b = splat(0, 0), c = b, d = a;
            for (const Layer& layer : branch.layers) {
                const Complex value = value_at(layer, m);
                if (!scaled) {
                    (layer.in_series ? b : c) = (layer.in_series ? b : c) + value;
                } else if (layer.in_series) {
                    a = mul_add(value, c, a);
                    b = mul_add(value, d, b);
                } else {
                    c = mul_add(value, a, c);
                    d = mul_add(value, b, d);
                }
            }
            if (scaled) {
                for (int n = 0; n < modes_; ++n) system[m][n] = d * system[m][n];
                d = reciprocal(d);
                b = b * d;
            }
            system[m][m] = system[m][m] + c;
            scale_[m] = d;
            rest_[m] = b;
        }
        return {system, scale_.data(), rest_.data(), scaled};
    }

    Block impedance(const Factored& parts, bool refined = false) {
        const Block z = result_.shaped(modes_, modes_);
        refined ? inverter.invert_refined(parts.system, z) : inverter.invert(parts.system, z);
        for (int m = 0; m < modes_; ++m) {
            for (int n = 0; parts.scaled && n < modes_; ++n) z[m][n] = parts.scale[m] * z[m][n];
            z[m][m] = z[m][m] + parts.rest[m];
        }
        return z;
    }

    // A lossless part's admittance, which is real.
    PYTWPA_INLINE void real_admittance(int part, Vec* values) const {
        const int modes = modes_;
        if (parts_[part].kind != Part::Kind::lumped) {
            for (int m = 0; m < modes; ++m) values[m] = combined_at(parts_[part], m).re;
            return;
        }
        const Vec capacitance = field(part, &Lumped::capacitance);
        const Vec inverse = field(part, &Lumped::inverse_inductance);
        const Vec* square = omega_squared_.data();
        for (int m = 0; m < modes; ++m) values[m] = mul_sub(square[m], capacitance, inverse);
    }

    // A lumped part's admittance, with or without loss.
    PYTWPA_INLINE void lumped_admittance(int part, Complex* values) const {
        for (int m = 0, modes = modes_; m < modes; ++m) values[m] = lumped_at(part, m);
    }

    // Whether the mixer has at most one lossless layer in parallel, and only series layers outside
    // that.
    bool has_hermitian_core(const Branch& branch) const {
        if (is_off_axis()) return false;
        const auto& layers = branch.layers;
        auto in_series = [](const Layer& layer) { return layer.in_series; };
        if (layers.empty() || layers[0].in_series) return !branch.has_layer(false);
        return !lossy(layers[0]) && std::all_of(layers.begin() + 1, layers.end(), in_series);
    }

    // The impedance of such a core. `peak` is as invert_hermitian returns it.
    template <int N>
    Block core_impedance(const Branch& branch, const Vec* weight, Vec& peak) {
        const Block z = result_.shaped(modes_, modes_);
        find_shift(branch);
        peak = with_slopes(branch, [&](const auto* slopes) {
            return invert_hermitian<N>(slopes, job_.harmonic_of, shift_.data(), weight, z,
                                       system_.shaped(2, modes_).data);
        });
        return z;
    }

    // The factors of the same core's admittance. `peak` is the largest |weight/pivot|.
    void factor_core(const Branch& branch, const Vec* weight, Triangles& factors, Vec& peak) {
        find_shift(branch);
        const Block a = factors.matrix(modes_);
        with_slopes(branch, [&](const auto* slopes) {
            for (int m = 0; m < a.rows; ++m) {
                const int* const harmonic = job_.harmonic_of + m * a.rows;
                for (int n = m; n < a.rows; ++n) a[m][n] = spread(slopes[harmonic[n]]);
                a[m][m].re = a[m][m].re + shift_[m];
            }
        });
        factors.factor(true, [](int, Complex pivot) { return pivot; });
        for (int m = 0; m < a.rows; ++m) peak = max(peak, abs(a[m][m].re * weight[m]));
    }

    Block admittance(const Branch& branch) {
        const Block k = inverse_.shaped(modes_, modes_);
        const Factored parts = factor(branch);
        if (!branch.has_layer(true)) return parts.system;
        inverter.invert_refined(impedance(parts, true), k);
        return k;
    }

    // Peels the layers from outside in, adding each one's loss. It overwrites both arguments.
    void dissipate(const Branch& branch, Block flux, Block current, Gram& gram) {
        for (auto layer = branch.layers.rbegin(); layer != branch.layers.rend(); ++layer) {
            diagonal(*layer);
            const Block through = layer->in_series ? current : flux;
            if (lossy(*layer)) gram.add(through, diagonal_.data(), layer->in_series ? -1 : 1);
            if (layer + 1 == branch.layers.rend()) break;
            for (Complex& value : diagonal_) value = -value;
            add_scaled_rows(diagonal_.data(), false, through, layer->in_series ? flux : current);
        }
    }
};

// A mixer with nothing but series layers has the same impedance at every frequency. These are
// inverted once for the whole sweep, one branch per lane.
class FixedImpedances {
    std::vector<std::complex<double>> values_;
    std::vector<std::ptrdiff_t> offset_;
    std::vector<int> chosen_;
    int modes_;

    // One branch a lane, from this one of those chosen.
    void invert(const SignalJob& job, std::size_t start, Block gamma, Block z, Inverter& inverter) {
        // Squared. An inverse that has lost over three digits is left to the sweep, which can step
        // across a pole.
        constexpr double largest_defect = 1e-26;
        const auto area = static_cast<std::size_t>(modes_ * modes_);
        const int count = static_cast<int>(std::min<std::size_t>(lanes, chosen_.size() - start));
        for (int l = 0; l < lanes; ++l) {
            const Branch& branch = job.plan->branches[chosen_[start + std::min(l, count - 1)]];
            const auto* slope =
                job.slopes + static_cast<std::ptrdiff_t>(branch.mixer) * job.harmonics;
            const int* const harmonic_of = job.harmonic_of;
            for (std::size_t i = 0; i < area; ++i) {
                const std::complex<double> value = slope[harmonic_of[i]];
                scalars(&gamma.data[i].re)[l] = value.real();
                scalars(&gamma.data[i].im)[l] = value.imag();
            }
            for (int m = 0; m < modes_; ++m)
                scalars(&gamma[m][m].re)[l] += branch.mixer_inverse_inductance;
        }
        inverter.defect = splat(0.0);
        inverter.invert(gamma, z);
        for (int l = 0; l < count; ++l) {
            if (!(lane(inverter.defect, l) < largest_defect)) continue;
            offset_[chosen_[start + l]] = static_cast<std::ptrdiff_t>((start + l) * area);
            std::complex<double>* const out = values_.data() + (start + l) * area;
            for (std::size_t i = 0; i < area; ++i)
                out[i] = {scalars(&z.data[i].re)[l], scalars(&z.data[i].im)[l]};
        }
    }

   public:
    // Holds none.
    explicit FixedImpedances(const SignalJob& job)
        : offset_(job.plan->branches.size(), -1), modes_(job.modes) {}

    FixedImpedances(const SignalJob& job, int threads, const Poll& poll) : FixedImpedances(job) {
        // The table stops at 128 MiB, and further branches are inverted as they are met. A thread
        // takes `chunk` branches at a time, which is enough to repay the handing out.
        constexpr std::size_t most_bytes = std::size_t{1} << 27, chunk = 256;
        const auto area = static_cast<std::size_t>(modes_ * modes_);
        for (const Stage& stage : job.plan->stages) {
            if (!stage.is_ladder || chosen_.size() * area * sizeof(values_[0]) > most_bytes)
                continue;
            const Branch& branch = job.plan->branches[stage.branches.end - 1];
            if (!branch.linear() && !branch.has_layer(false))
                chosen_.push_back(stage.branches.end - 1);
        }
        values_.resize(chosen_.size() * area);
        run_parallel(
            (chosen_.size() + chunk - 1) / chunk, threads, [&](std::size_t) { poll(0); },
            [&](Worker& worker) {
                Buffer first, second;
                const Block gamma = first.shaped(modes_, modes_), z = second.shaped(modes_, modes_);
                Inverter inverter;
                for (std::size_t task; worker.take(task);)
                    for (std::size_t start = task * chunk;
                         start < std::min(chosen_.size(), (task + 1) * chunk); start += lanes)
                        invert(job, start, gamma, z, inverter);
            });
    }

    bool holds(int branch) const { return offset_[branch] >= 0; }
    View<const std::complex<double>> of(int branch) const {
        return {values_.data() + offset_[branch], modes_, modes_, modes_};
    }
};

}  // namespace twpa::PYTWPA_ISA
