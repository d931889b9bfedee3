// The matrices of one branch over all sidebands, at one frequency per lane. "Admittance" and
// "impedance" relate current to flux here, so a pumped inductor's do not depend on frequency.
#pragma once

#include "kernels.hpp"
#include "kernels/gram.hpp"

namespace twpa::PYTWPA_ISA {

class Branches {
    const SignalJob& job_;
    const std::vector<Part>& parts_;
    const int modes_;
    std::vector<Vec> omega_, omega_squared_, omega_loss_;
    std::vector<Complex> diagonal_, b_, d_;
    Buffer system_, result_, inverse_;

    Complex admittance_at(const Part& part, int m) const {
        if (part.kind == Part::Kind::lumped) {
            const Lumped& e = part.lumped;
            return {mul_sub(omega_squared_[m], splat(e.capacitance), splat(e.inverse_inductance)),
                    mul_add(omega_loss_[m], splat(e.capacitance_loss), omega_[m] * splat(e.conductance))};
        }
        const Complex x = admittance_at(parts_[part.first], m);
        const Complex y = admittance_at(parts_[part.second], m);
        return part.kind == Part::Kind::parallel ? x + y : x * y * reciprocal(x + y);
    }

    // Γ, whose entry (m, n) is the slope's harmonic that carries sideband n to sideband m.
    Block mixing_matrix(const Branch& branch, Block gamma) const {
        const auto* slope = job_.slopes + static_cast<std::ptrdiff_t>(branch.mixer) * job_.harmonics;
        const int* harmonic = job_.harmonic_of;
        for (int m = 0; m < modes_; ++m) {
            for (int n = 0; n < modes_; ++n) gamma[m][n] = spread(slope[*harmonic++]);
            gamma[m][m].re = gamma[m][m].re + splat(branch.mixer_inverse_inductance);
        }
        return gamma;
    }

    // Γ plus the layers before `end`, which are all in parallel.
    Block loaded_mixer(const Branch& branch, std::size_t end, Block k) {
        mixing_matrix(branch, k);
        for (std::size_t i = 0; i < end; ++i) add_to_diagonal(branch.layers[i], k);
        return k;
    }

    void add_to_diagonal(const Layer& layer, Block matrix) {
        const Complex* values = diagonal(layer);
        for (int m = 0; m < modes_; ++m) matrix[m][m] = matrix[m][m] + values[m];
    }

    // The layers' chain matrix takes the mixer's (flux, current) to the terminals':
    // flux = A·φ + B·Γφ and current = C·φ + D·Γφ, with AD − BC = 1.
    // So Z = D⁻¹(C + D·Γ)⁻¹ + B/D, which takes one inversion however many layers there are.
    Block nested_impedance(const Branch& branch, Block z) {
        const Block system = mixing_matrix(branch, system_.shaped(modes_, modes_));
        for (int m = 0; m < modes_; ++m) {
            Complex a = splat(1, 0), b = splat(0, 0), c = b, d = a;
            for (const Layer& layer : branch.layers) {
                const Complex y = admittance_at(parts_[layer.part], m);
                if (layer.in_series) {
                    const Complex series = reciprocal(y);
                    a = mul_add(series, c, a);
                    b = mul_add(series, d, b);
                } else {
                    c = mul_add(y, a, c);
                    d = mul_add(y, b, d);
                }
            }
            for (int n = 0; n < modes_; ++n) system[m][n] = d * system[m][n];
            system[m][m] = system[m][m] + c;
            b_[m] = b;
            d_[m] = reciprocal(d);
        }
        inverter.invert(system, z);
        for (int m = 0; m < modes_; ++m) {
            z[m][m] = z[m][m] + b_[m];
            for (int n = 0; n < modes_; ++n) z[m][n] = d_[m] * z[m][n];
        }
        return z;
    }

   public:
    Inverter inverter;

    explicit Branches(const SignalJob& job)
        : job_(job),
          parts_(job.plan->parts),
          modes_(job.modes),
          omega_(modes_),
          omega_squared_(modes_),
          omega_loss_(modes_),
          diagonal_(modes_),
          b_(modes_),
          d_(modes_) {}

    void tune(const std::vector<Vec>& omega) {
        for (int m = 0; m < modes_; ++m) {
            omega_[m] = omega[m];
            omega_squared_[m] = omega[m] * omega[m];
            omega_loss_[m] = omega[m] * abs(omega[m]);
        }
        inverter.defect = splat(0.0);
    }

    bool lossy(const Layer& layer) const { return parts_[layer.part].lossy; }

    // A linear part's impedance if it is in series, else its admittance. Valid until the next call.
    const Complex* diagonal(const Layer& layer) {
        for (int m = 0; m < modes_; ++m) {
            const Complex y = admittance_at(parts_[layer.part], m);
            diagonal_[m] = layer.in_series ? reciprocal(y) : y;
        }
        return diagonal_.data();
    }

    // Of a branch with a mixer. Valid until the next call.
    Block impedance(const Branch& branch) {
        const Block z = result_.shaped(modes_, modes_);
        const auto& layers = branch.layers;
        auto in_parallel = [](const Layer& layer) { return !layer.in_series; };
        if (!std::is_partitioned(layers.begin(), layers.end(), in_parallel))
            return nested_impedance(branch, z);
        const auto inner = static_cast<std::size_t>(std::count_if(layers.begin(), layers.end(), in_parallel));
        inverter.invert(loaded_mixer(branch, inner, system_.shaped(modes_, modes_)), z);
        for (std::size_t i = inner; i < layers.size(); ++i) add_to_diagonal(layers[i], z);
        return z;
    }

    Block admittance(const Branch& branch) {
        const Block k = inverse_.shaped(modes_, modes_);
        if (!branch.has_layer(true)) return loaded_mixer(branch, branch.layers.size(), k);
        inverter.invert(impedance(branch), k);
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
    int modes_;

   public:
    explicit FixedImpedances(const SignalJob& job)
        : offset_(job.plan->branches.size(), -1), modes_(job.modes) {
        constexpr std::size_t most_bytes = std::size_t{1} << 27;
        constexpr double largest_defect = 1e-26;
        const SignalPlan& plan = *job.plan;
        const auto area = static_cast<std::size_t>(modes_ * modes_);
        std::vector<int> chosen;
        for (const Stage& stage : plan.stages) {
            if (!stage.is_ladder || chosen.size() * area * sizeof(values_[0]) > most_bytes) continue;
            const Branch& branch = plan.branches[stage.branches.end - 1];
            if (!branch.linear() && !branch.has_layer(false)) chosen.push_back(stage.branches.end - 1);
        }
        values_.resize(chosen.size() * area);
        Buffer first, second;
        const Block gamma = first.shaped(modes_, modes_), z = second.shaped(modes_, modes_);
        Inverter inverter;
        for (std::size_t start = 0; start < chosen.size(); start += lanes) {
            const int count = static_cast<int>(std::min<std::size_t>(lanes, chosen.size() - start));
            for (int l = 0; l < lanes; ++l) {
                const Branch& branch = plan.branches[chosen[start + std::min(l, count - 1)]];
                const auto* slope = job.slopes + static_cast<std::ptrdiff_t>(branch.mixer) * job.harmonics;
                for (std::size_t i = 0; i < area; ++i) {
                    scalars(&gamma.data[i].re)[l] = slope[job.harmonic_of[i]].real();
                    scalars(&gamma.data[i].im)[l] = slope[job.harmonic_of[i]].imag();
                }
                for (int m = 0; m < modes_; ++m)
                    scalars(&gamma[m][m].re)[l] += branch.mixer_inverse_inductance;
            }
            inverter.defect = splat(0.0);
            inverter.invert(gamma, z);
            for (int l = 0; l < count; ++l) {
                if (!(lane(inverter.defect, l) < largest_defect)) continue;
                const std::size_t offset = (start + l) * area;
                offset_[chosen[start + l]] = static_cast<std::ptrdiff_t>(offset);
                for (std::size_t i = 0; i < area; ++i)
                    values_[offset + i] = {scalars(&z.data[i].re)[l], scalars(&z.data[i].im)[l]};
            }
        }
    }

    bool holds(int branch) const { return offset_[branch] >= 0; }
    View<const std::complex<double>> of(int branch) const {
        return {values_.data() + offset_[branch], modes_, modes_, modes_};
    }
};

}  // namespace twpa::PYTWPA_ISA
