#include "bind/common.hpp"

namespace twpa::bind {

namespace {

template <class T>
Array<T> zeros(std::vector<py::ssize_t> shape) {
    Array<T> array(std::move(shape));
    std::fill_n(array.mutable_data(), array.size(), T{});
    return array;
}

py::tuple differentiate(const PumpPlan& plan, const std::string& isa, const Array<double>& omega,
                        const Array<double>& coefficients, const Complexes& tables,
                        const Complexes& slopes, const Array<int>& harmonic_of,
                        const Array<int>& port_nodes, const Complexes& sources,
                        const Complexes& probes, int groups, int threads) {
    const int frequencies = extent(omega, 0), modes = extent(omega, 1),
              harmonics = extent(slopes, 1);
    const int lumped = extent(coefficients, 0), ports = extent(port_nodes, 0),
              pairs = extent(probes, 0);
    const auto elements = static_cast<py::ssize_t>(plan.nonlinear.size());
    const auto tabled = static_cast<py::ssize_t>(plan.linear.size()) - lumped;
    require(modes > 0 && pairs > 0 && groups > 0 && tabled >= 0 && plan.nodes > 0, "sizes");
    require_within(harmonic_of, 0, harmonics, "harmonic_of");
    require_within(port_nodes, ground, plan.nodes, "port_nodes");
    auto by_coefficient = zeros<double>({groups, lumped, 4}),
         by_omega = zeros<double>({groups, modes});
    auto by_slope = zeros<std::complex<double>>({groups, elements, harmonics});
    auto by_table = zeros<std::complex<double>>({frequencies, tabled, modes});
    auto skipped = zeros<bool>({frequencies});
    const AdjointJob job{&plan,
                         frequencies,
                         modes,
                         harmonics,
                         lumped,
                         ports,
                         pairs,
                         groups,
                         checked(omega, {frequencies, modes}, "omega"),
                         checked(coefficients, {lumped, 4}, "coefficients"),
                         checked(tables, {frequencies, tabled, modes}, "tables"),
                         checked(slopes, {elements, harmonics}, "slopes"),
                         checked(harmonic_of, {modes, modes}, "harmonic_of"),
                         checked(port_nodes, {ports, 2}, "port_nodes"),
                         checked(sources, {frequencies, pairs, ports, modes}, "sources"),
                         checked(probes, {pairs, ports, modes}, "probes"),
                         by_coefficient.mutable_data(),
                         by_table.mutable_data(),
                         by_slope.mutable_data(),
                         by_omega.mutable_data(),
                         skipped.mutable_data()};
    {
        py::gil_scoped_release released;
        kernels_named(isa).differentiate(job, threads, check_signals);
    }
    return py::make_tuple(by_coefficient, by_table, by_slope, by_omega, skipped);
}

}  // namespace

void bind_adjoint(py::module_& module) { module.def("differentiate", differentiate); }

}  // namespace twpa::bind
