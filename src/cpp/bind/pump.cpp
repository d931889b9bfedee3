#include <optional>

#include "bind/common.hpp"

namespace twpa::bind {

namespace {

std::vector<Stamp> stamps_from(const Array<int>& array, int nodes) {
    const int* values = checked(array, {any_size, 4}, "stamps");
    require_within(array, ground, nodes, "stamps");
    std::vector<Stamp> stamps(array.shape(0));
    for (Stamp& stamp : stamps)
        for (int& node : stamp) node = *values++;
    return stamps;
}

py::ssize_t count(const std::vector<Stamp>& stamps) {
    return static_cast<py::ssize_t>(stamps.size());
}

Jacobian mixing_of(const PumpPlan& plan, const Array<double>& slope, const Array<int>& moment_of,
                   const Array<double>& moment_weight) {
    const int size = extent(moment_of, 0), moments = extent(slope, 1);
    require_within(moment_of, 0, moments, "moment_of");
    return {&plan,
            size,
            moments,
            nullptr,
            checked(slope, {count(plan.nonlinear), moments}, "slope"),
            checked(moment_of, {size, size, 2}, "moment_of"),
            checked(moment_weight, {size, size, 2}, "moment_weight")};
}

py::tuple sample_laws(const PumpPlan& plan, const std::string& isa, const Array<int>& law,
                      const Array<double>& parameters, const Array<double>& offset,
                      const Array<double>& phase, const Array<double>& synthesis,
                      const Array<double>& current_analysis, const Array<double>& slope_analysis,
                      bool with_extremes, int threads) {
    const py::ssize_t elements = count(plan.nonlinear);
    const int size = extent(synthesis, 0), samples = extent(synthesis, 1),
              moments = extent(slope_analysis, 1);
    require(size > 0 && samples > 0 && samples % 8 == 0 && extent(parameters, 1) >= 3, "sampling");
    Array<double> current({elements, py::ssize_t{size}}), slope({elements, py::ssize_t{moments}});
    Array<double> extremes({with_extremes ? elements : 0, py::ssize_t{3}});
    const LawJob job{&plan,
                     size,
                     samples,
                     moments,
                     extent(parameters, 1),
                     checked(law, {elements}, "law"),
                     checked(parameters, {elements, any_size}, "parameters"),
                     checked(offset, {elements}, "offset"),
                     checked(phase, {plan.nodes, size}, "phase"),
                     checked(synthesis, {size, samples}, "synthesis"),
                     checked(current_analysis, {samples, size}, "current_analysis"),
                     checked(slope_analysis, {samples, moments}, "slope_analysis"),
                     current.mutable_data(),
                     slope.mutable_data(),
                     with_extremes ? extremes.mutable_data() : nullptr};
    {
        py::gil_scoped_release released;
        kernels_named(isa).sample_laws(job, threads, check_signals);
    }
    return py::make_tuple(current, slope, extremes);
}

Array<double> node_currents(const PumpPlan& plan, const Complexes& linear,
                            const Array<double>& phase, const Array<double>& current) {
    const int size = extent(phase, 1);
    Array<double> residual({plan.nodes, size});
    std::fill_n(residual.mutable_data(), residual.size(), 0.0);
    add_node_currents(plan, size, checked(linear, {count(plan.linear), (size + 1) / 2}, "linear"),
                      checked(phase, {plan.nodes, size}, "phase"),
                      checked(current, {count(plan.nonlinear), size}, "current"),
                      residual.mutable_data());
    return residual;
}

Array<double> mixing_blocks(const PumpPlan& plan, const Array<double>& slope,
                            const Array<int>& moment_of, const Array<double>& moment_weight) {
    const Jacobian jacobian = mixing_of(plan, slope, moment_of, moment_weight);
    const int elements = extent(slope, 0);
    Array<double> blocks({elements, jacobian.size, jacobian.size});
    for (int e = 0; e < elements; ++e)
        mixing_block(jacobian, e, blocks.mutable_data(e), jacobian.size);
    return blocks;
}

// Room for one Jacobian's factors, which every Newton step of a solve uses in turn.
class Factors {
    const PumpPlan& plan_;
    const Kernels& kernels_;
    const int size_;
    Array<double> workspace_, record_;
    bool is_recorded_ = false;

   public:
    Factors(const PumpPlan& plan, const std::string& isa, int size, bool keeps_record)
        : plan_(plan),
          kernels_(kernels_named(isa)),
          size_(size),
          workspace_(static_cast<py::ssize_t>(plan.workspace(size) + most_lanes)),
          record_(static_cast<py::ssize_t>(keeps_record ? plan.record_size(size) : 0)) {}

    py::tuple solve(const Complexes& linear, const Array<double>& slope,
                    const Array<int>& moment_of, const Array<double>& moment_weight,
                    const Array<double>& right_sides, const std::optional<Complexes>& conjugate) {
        Jacobian jacobian = mixing_of(plan_, slope, moment_of, moment_weight);
        require(jacobian.size == size_, "moment_of");
        jacobian.linear = checked(linear, {count(plan_.linear), (size_ + 1) / 2}, "linear");
        if (conjugate)
            jacobian.conjugate =
                checked(*conjugate, {count(plan_.linear), (size_ + 1) / 2}, "conjugate");
        const int sides = extent(right_sides, 0);
        Array<double> vectors({sides, plan_.nodes, size_},
                              checked(right_sides, {sides, plan_.nodes, size_}, "right_sides"));
        NewtonJob job{jacobian,
                      sides,
                      vectors.mutable_data(),
                      workspace_.mutable_data(),
                      record_.size() ? record_.mutable_data() : nullptr,
                      1,
                      0};
        is_recorded_ = false;
        {
            py::gil_scoped_release released;
            kernels_.solve_newton(job, check_signals);
        }
        is_recorded_ = job.record != nullptr;
        return py::make_tuple(vectors, job.determinant_sign, job.growth);
    }

    Array<double> solve_again(const Array<double>& right_side) {
        require(is_recorded_, "use of factors that were not recorded");
        Array<double> vector({plan_.nodes, size_},
                             checked(right_side, {plan_.nodes, size_}, "right_side"));
        NewtonJob job{{&plan_, size_, 0, nullptr, nullptr, nullptr, nullptr},
                      1,
                      vector.mutable_data(),
                      workspace_.mutable_data(),
                      record_.mutable_data(),
                      1,
                      0};
        {
            py::gil_scoped_release released;
            kernels_.solve_again(job);
        }
        return vector;
    }
};

}  // namespace

void bind_pump(py::module_& module) {
    py::class_<PumpPlan>(module, "PumpPlan")
        .def(py::init([](int nodes, const Array<int>& linear, const Array<int>& nonlinear,
                         const Array<int>& seeds) {
            return PumpPlan(nodes, stamps_from(linear, nodes), stamps_from(nonlinear, nodes),
                            node_list(seeds, nodes));
        }))
        .def_property_readonly("narrow", [](const PumpPlan& plan) { return plan.levels.narrow(); })
        .def_property_readonly(
            "level",
            [](const PumpPlan& plan) { return Array<int>(plan.nodes, plan.levels.level.data()); })
        .def("workspace", &PumpPlan::workspace)
        .def("record_size", &PumpPlan::record_size)
        .def("sample_laws", sample_laws)
        .def("node_currents", node_currents)
        .def("mixing_blocks", mixing_blocks);
    py::class_<Factors>(module, "Factors")
        .def(py::init<const PumpPlan&, const std::string&, int, bool>(), py::keep_alive<1, 2>())
        .def("solve", &Factors::solve, py::arg("linear"), py::arg("slope"), py::arg("moment_of"),
             py::arg("moment_weight"), py::arg("right_sides"), py::arg("conjugate") = py::none())
        .def("solve_again", &Factors::solve_again);
}

}  // namespace twpa::bind
