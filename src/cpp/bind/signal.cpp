#include <optional>
#include <tuple>

#include "bind/common.hpp"

namespace twpa::bind {

namespace {

// Each terminal's (node, node, wave), its conductance, and whether the N-port is lossy.
using ScattererArrays = std::tuple<Array<int>, Array<double>, bool>;

// Each tapped inductor's two nodes and those of its tap, and its (1/L, ratio).
using TapArrays = std::tuple<Array<int>, Array<double>>;

SignalPlan make_plan(int nodes, const Array<int>& edge_nodes, const Array<double>& edge_values,
                     const Array<int>& edge_mixer, const Array<int>& port_nodes,
                     const Array<double>& port_conductance,
                     const std::vector<ScattererArrays>& scatterer_arrays, const Array<int>& seeds,
                     const std::optional<TapArrays>& taps, double two_level_omega) {
    const int edge_count = extent(edge_nodes, 0), port_count = extent(port_nodes, 0);
    require_within(edge_nodes, ground, nodes, "edge_nodes");
    require_within(port_nodes, ground, nodes, "port_nodes");
    require(port_count > 0, "port_nodes");
    const int* ends = checked(edge_nodes, {edge_count, 2}, "edge_nodes");
    const int columns = two_level_omega > 0 ? 5 : 4;
    const double* values = checked(edge_values, {edge_count, columns}, "edge_values");
    const int* mixer = checked(edge_mixer, {edge_count}, "edge_mixer");
    std::vector<Edge> edges;
    for (int e = 0; e < edge_count; ++e, ends += 2, values += columns) {
        require(ends[0] != ends[1], "edge_nodes");
        const Lumped lumped{values[0], values[1], values[2], values[3],
                            columns > 4 ? values[4] : 0};
        edges.push_back({ends[0], ends[1], lumped, mixer[e]});
    }
    if (taps) {
        const auto& [at, value] = *taps;
        require_within(at, ground, nodes, "taps");
        for (int t = 0; t < extent(at, 0); ++t) {
            require(at.at(t, 0) != at.at(t, 1) && value.at(t, 1) != 0, "taps");
            Lumped leakage;
            leakage.inverse_inductance = value.at(t, 0);
            edges.push_back({at.at(t, 0),
                             at.at(t, 1),
                             leakage,
                             -1,
                             {at.at(t, 2), at.at(t, 3), value.at(t, 1)}});
        }
    }
    std::vector<Port> ports;
    for (int p = 0; p < port_count; ++p) {
        ports.push_back({port_nodes.at(p, 0), port_nodes.at(p, 1), port_conductance.at(p)});
        require(ports.back().a != ports.back().b, "port_nodes");
    }
    std::vector<Scatterer> scatterers;
    int offset = 0;
    for (const auto& [terminals, conductance, lossy] : scatterer_arrays) {
        require_within(terminals, ground, nodes, "terminals");
        const int count = extent(terminals, 0);
        Scatterer scatterer{{}, offset, lossy};
        for (int t = 0; t < count; ++t)
            scatterer.terminals.push_back(
                {terminals.at(t, 0), terminals.at(t, 1), terminals.at(t, 2), conductance.at(t)});
        offset += count * count;
        scatterers.push_back(std::move(scatterer));
    }
    SignalPlan plan(nodes, edges, std::move(ports), std::move(scatterers), node_list(seeds, nodes));
    plan.two_level_omega = two_level_omega;
    return plan;
}

py::tuple scatter(const SignalPlan& plan, const std::string& isa, const Array<double>& omega,
                  const Complexes& slopes, const Array<int>& harmonic_of, const Complexes& tables,
                  double thermal_omega, const Array<int>& drives, const Array<int>& noisy_drives,
                  double growth_limit, bool shortcuts, int threads, const py::object& progress) {
    const int frequencies = extent(omega, 0), modes = extent(omega, 1),
              harmonics = extent(slopes, 1);
    const int rows = static_cast<int>(plan.ports.size()) * modes, drive_count = extent(drives, 0);
    require_within(harmonic_of, 0, harmonics, "harmonic_of");
    require_within(drives, 0, rows, "drives");
    require_within(noisy_drives, 0, drive_count, "noisy_drives");
    const int noisy = extent(noisy_drives, 0);
    std::vector<int> noisy_slot(drive_count, -1);
    for (int slot = 0; slot < noisy; ++slot) {
        require(std::exchange(noisy_slot[noisy_drives.at(slot)], slot) < 0, "noisy_drives");
    }
    Complexes response({frequencies, drive_count, rows}),
        dissipation({frequencies, 3, noisy, noisy});
    Array<double> defect(frequencies), growth(frequencies);
    const SignalJob job{&plan,
                        frequencies,
                        modes,
                        harmonics,
                        checked(omega, {frequencies, modes}, "omega"),
                        checked(slopes, {plan.mixers, harmonics}, "slopes"),
                        checked(harmonic_of, {modes, modes}, "harmonic_of"),
                        checked(tables, {frequencies, modes, plan.table_size}, "tables"),
                        thermal_omega,
                        {drives.data(), drives.data() + drive_count},
                        noisy_slot,
                        noisy,
                        growth_limit,
                        shortcuts,
                        response.mutable_data(),
                        dissipation.mutable_data(),
                        defect.mutable_data(),
                        growth.mutable_data()};
    const Kernels& kernels = kernels_named(isa);
    const Poll poll = reporting_to(progress);
    {
        py::gil_scoped_release released;
        kernels.scatter(job, threads, poll);
    }
    return py::make_tuple(response, dissipation, defect, growth);
}

}  // namespace

void bind_signal(py::module_& module) {
    py::class_<SignalPlan>(module, "SignalPlan")
        .def(py::init(&make_plan), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
             py::arg(), py::arg(), py::arg() = py::none(), py::arg("two_level_omega") = 0.0)
        .def_property_readonly("narrow",
                               [](const SignalPlan& plan) { return plan.levels.narrow(); })
        .def_property_readonly("levels", [](const SignalPlan& plan) { return plan.levels.count(); })
        .def_property_readonly("ladder_levels",
                               [](const SignalPlan& plan) {
                                   return std::count_if(
                                       plan.stages.begin(), plan.stages.end(),
                                       [](const Stage& stage) { return stage.is_ladder; });
                               })
        .def("scatter", scatter);
}

}  // namespace twpa::bind
