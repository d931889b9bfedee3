// The pump's residual: the sum of the currents that leave each node, in every mode.
// See "Harmonic balance" in docs/theory.md.
#include <cmath>
#include <numeric>
#include <vector>

#include "kernels.hpp"

namespace twpa {

void add_node_currents(const PumpPlan& plan, int size, const std::complex<double>* linear,
                       const double* phase, const double* element_current, double* residual) {
    const std::ptrdiff_t n = size, dc = size % 2;
    const std::vector<double> zero(size, 0.0);
    std::vector<double> current(size);
    auto flow = [&](const Stamp& stamp, const double* values) {
        if (stamp[0] != ground)
            for (int i = 0; i < size; ++i) residual[stamp[0] * n + i] += values[i];
        if (stamp[1] != ground)
            for (int i = 0; i < size; ++i) residual[stamp[1] * n + i] -= values[i];
    };
    for (const Stamp& stamp : plan.linear) {
        const double* high = stamp[2] == ground ? zero.data() : phase + stamp[2] * n;
        const double* low = stamp[3] == ground ? zero.data() : phase + stamp[3] * n;
        if (dc) current[0] = (linear++)->real() * (high[0] - low[0]);
        for (std::ptrdiff_t i = dc; i < n; i += 2, ++linear) {
            const double re = high[i] - low[i], im = high[i + 1] - low[i + 1];
            current[i] = linear->real() * re - linear->imag() * im;
            current[i + 1] = linear->imag() * re + linear->real() * im;
        }
        flow(stamp, current.data());
    }
    for (const Stamp& stamp : plan.nonlinear) {
        flow(stamp, element_current);
        element_current += n;
    }
}

std::array<double, 2> phase_norms(const PumpPlan& plan, int size, const double* phase) {
    const std::ptrdiff_t n = size, dc = size % 2;
    const std::vector<double> zero(size, 0.0);
    std::vector<double> at_nodes(size, 0.0), across(size, 0.0);
    for (std::ptrdiff_t node = 0; node < plan.nodes; ++node)
        for (std::ptrdiff_t i = dc; i < n; ++i)
            at_nodes[i] += phase[node * n + i] * phase[node * n + i];
    for (const Stamp& stamp : plan.nonlinear) {
        const double* high = stamp[0] == ground ? zero.data() : phase + stamp[0] * n;
        const double* low = stamp[1] == ground ? zero.data() : phase + stamp[1] * n;
        for (int i = 0; i < size; ++i) across[i] += (high[i] - low[i]) * (high[i] - low[i]);
    }
    return {std::sqrt(std::accumulate(at_nodes.begin(), at_nodes.end(), 0.0)),
            std::sqrt(std::accumulate(across.begin(), across.end(), 0.0))};
}

}  // namespace twpa
