#include <optional>

#include "bind/common.hpp"

namespace twpa::bind {

namespace {

template <class T>
Array<T> zeros(std::vector<py::ssize_t> shape) {
    Array<T> array(std::move(shape));
    std::fill_n(array.mutable_data(), array.size(), T{});
    return array;
}

py::tuple differentiate(const AdjointPlan& plan, const std::string& isa, const Array<double>& omega,
                        const Array<double>& coefficients, const Complexes& tables,
                        const Complexes& couplings, const Complexes& impedances,
                        const Array<int>& harmonic_of, const Complexes& sources,
                        const Complexes& probes, int harmonics, int groups, int threads,
                        const std::optional<Array<double>>& two_level) {
    const int frequencies = extent(omega, 0);
    const int modes = plan.modes, lumped = plan.lumped, pairs = plan.pairs,
              ports = static_cast<int>(plan.port_nodes.size() / 2);
    const auto mixers = static_cast<py::ssize_t>(plan.graph.nonlinear.size());
    const auto tabled = static_cast<py::ssize_t>(plan.graph.linear.size()) - lumped;
    require(modes > 0 && pairs > 0 && groups > 0 && tabled >= 0, "sizes");
    require_within(harmonic_of, 0, harmonics, "harmonic_of");
    const int columns = two_level ? 6 : 4;
    auto by_coefficient = zeros<double>({groups, lumped, columns}),
         by_omega = zeros<double>({groups, modes});
    auto by_slope = zeros<std::complex<double>>({groups, mixers, harmonics});
    auto by_table = zeros<std::complex<double>>({frequencies, tabled, modes});
    auto skipped = zeros<bool>({frequencies});
    const AdjointJob job{
        &plan,
        frequencies,
        harmonics,
        ports,
        groups,
        checked(omega, {frequencies, modes}, "omega"),
        checked(coefficients, {lumped, columns}, "coefficients"),
        checked(tables, {frequencies, tabled, modes}, "tables"),
        checked(couplings, {mixers, modes, modes}, "couplings"),
        checked(impedances, {plan.has_runs ? mixers : 0, modes, modes}, "impedances"),
        checked(harmonic_of, {modes, modes}, "harmonic_of"),
        checked(sources, {frequencies, pairs, ports, modes}, "sources"),
        checked(probes, {pairs, ports, modes}, "probes"),
        by_coefficient.mutable_data(),
        by_table.mutable_data(),
        by_slope.mutable_data(),
        by_omega.mutable_data(),
        skipped.mutable_data(),
        two_level ? checked(*two_level, {frequencies, modes, 3}, "two_level") : nullptr};
    {
        py::gil_scoped_release released;
        kernels_named(isa).differentiate(job, threads, check_signals);
    }
    return py::make_tuple(by_coefficient, by_table, by_slope, by_omega, skipped);
}

}  // namespace

void bind_adjoint(py::module_& module) {
    py::class_<AdjointPlan>(module, "AdjointPlan")
        .def(py::init([](const PumpPlan& graph, int lumped, const Array<int>& port_nodes, int modes,
                         int pairs, int longest_run) {
                 return AdjointPlan(graph, lumped, node_list(port_nodes, graph.nodes), modes, pairs,
                                    longest_run);
             }),
             py::keep_alive<1, 2>())
        .def_property_readonly("tape_size", &AdjointPlan::tape_size)
        .def_readonly("has_runs", &AdjointPlan::has_runs)
        .def("differentiate", differentiate, py::arg("isa"), py::arg("omega"),
             py::arg("coefficients"), py::arg("tables"), py::arg("couplings"),
             py::arg("impedances"), py::arg("harmonic_of"), py::arg("sources"), py::arg("probes"),
             py::arg("harmonics"), py::arg("groups"), py::arg("threads"),
             py::arg("two_level") = py::none());
}

}  // namespace twpa::bind
