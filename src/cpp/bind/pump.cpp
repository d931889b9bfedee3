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

// Each block is given with the index and the width of its stage.
Transform make_transform(bool synthesises, int samples, const Array<int>& order,
                         const Array<int>& stage_of, const Array<int>& widths,
                         const py::list& blocks) {
    const auto count = static_cast<py::ssize_t>(blocks.size());
    require(samples > 0 && count > 0, "sampling");
    require_within(order, 0, order.size(), "order");
    require_within(stage_of, 0, widths.size(), "stage_of");
    const int* stage = checked(stage_of, {count}, "stage_of");
    Transform made{{order.data(), order.data() + order.size()}, {}, synthesises, samples, 0};
    for (py::ssize_t k = 0; k < widths.size(); ++k) made.stages.push_back({widths.data()[k], {}});
    for (const py::handle& item : blocks) {
        const auto block = item.cast<Array<double>>();
        const double* values = checked(block, {any_size, any_size}, "block");
        require(block.shape(1) > 0, "block");
        made.stages[*stage++].blocks.push_back(
            {extent(block, 0), extent(block, 1), {values, values + block.size()}});
    }
    const std::size_t harmonics = made.order.size(), instants = samples;
    std::size_t held = made.most_rows = synthesises ? harmonics : instants;
    for (const auto& [width, parts] : made.stages) {
        std::size_t rows = 0, depth = 0;
        for (const auto& block : parts) rows += block.rows, depth += block.depth;
        require(width > 0 && depth * width == held, "stage");
        held = rows * width;
        made.most_rows = std::max(made.most_rows, held);
    }
    require(held == (synthesises ? instants : harmonics), "last stage");
    return made;
}

py::tuple sample_laws(const PumpPlan& plan, const std::string& isa, const Array<int>& law,
                      const Array<double>& parameters, const Array<double>& offset,
                      const Array<double>& phase, const Transform& synthesis,
                      const Transform& current_analysis, const Transform& slope_analysis,
                      bool with_extremes, int threads) {
    const py::ssize_t elements = count(plan.nonlinear);
    auto harmonics = [](const Transform& t) { return static_cast<py::ssize_t>(t.order.size()); };
    require(synthesis.synthesises && extent(parameters, 1) >= 3, "sampling");
    for (const Transform* analysis : {&current_analysis, &slope_analysis})
        require(!analysis->synthesises && analysis->samples == synthesis.samples, "analysis");
    Array<double> current({elements, harmonics(current_analysis)});
    Array<double> slope({elements, harmonics(slope_analysis)});
    Array<double> extremes({with_extremes ? elements : 0, py::ssize_t{3}});
    const LawJob job{&plan,
                     extent(parameters, 1),
                     checked(law, {elements}, "law"),
                     checked(parameters, {elements, any_size}, "parameters"),
                     checked(offset, {elements}, "offset"),
                     checked(phase, {plan.nodes, harmonics(synthesis)}, "phase"),
                     &synthesis,
                     &current_analysis,
                     &slope_analysis,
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

py::tuple norms(const PumpPlan& plan, const Array<double>& phase) {
    const auto [at_nodes, across] =
        phase_norms(plan, extent(phase, 1), checked(phase, {plan.nodes, any_size}, "phase"));
    return py::make_tuple(at_nodes, across);
}

Array<double> turn(const std::string& isa, const Array<double>& x, const Array<double>& angles,
                   const Array<double>& orders, const std::optional<Array<double>>& step) {
    const int nodes = extent(x, 0), size = extent(x, 1), tones = extent(angles, 0);
    Array<double> turned({nodes, size});
    kernels_named(isa).turn(
        {nodes, size, tones, checked(angles, {tones, nodes}, "angles"),
         checked(orders, {tones, size / 2}, "orders"), checked(x, {nodes, size}, "x"),
         step ? checked(*step, {nodes, size}, "step") : nullptr, turned.mutable_data()});
    return turned;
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

// Checks the arrays, and the order of the calls, of a `RoughJacobian`.
class Rough {
    const PumpPlan& plan_;
    RoughModes modes_;
    Array<float> room_;  // NumPy asks for large pages, which are far quicker to touch first
    std::unique_ptr<RoughJacobian> jacobian_;
    bool has_linear_ = false, has_slope_ = false, is_factorised_ = false;

   public:
    Rough(const PumpPlan& plan, const std::string& isa, const Array<int>& signed_moment,
          int moments, bool dc, double scale)
        : plan_(plan) {
        const int modes = extent(signed_moment, 0);
        const int* first = checked(signed_moment, {modes, modes, 2}, "signed_moment");
        require(modes > 0 && moments % 2 == 0, "modes");
        require_within(signed_moment, 0, moments, "signed_moment");
        modes_ = {modes, dc, moments, {first, first + signed_moment.size()}, scale};
        const std::size_t floats = plan.elimination().slots * modes_.block();
        room_ = Array<float>(static_cast<py::ssize_t>(floats + RoughModes::alignment));
        void* start = room_.mutable_data();
        auto bytes = static_cast<std::size_t>(room_.nbytes());
        std::align(RoughModes::alignment, floats * sizeof(float), start, bytes);
        jacobian_ = kernels_named(isa).make_rough(plan, plan.elimination(), modes_,
                                                  static_cast<float*>(start));
    }

    void set_linear(const Complexes& linear) {
        jacobian_->set_linear(checked(linear, {count(plan_.linear), modes_.count}, "linear"));
        has_linear_ = true, is_factorised_ = false;
    }

    void set_slope(const Array<double>& slope) {
        jacobian_->set_slope(checked(slope, {count(plan_.nonlinear), modes_.moments}, "slope"));
        has_slope_ = true, is_factorised_ = false;
    }

    int factorise(int threads) {
        require(has_linear_ && has_slope_, "use of a Jacobian that was not set");
        is_factorised_ = false;
        py::gil_scoped_release released;
        const int sign = jacobian_->factorise(threads, check_signals);
        is_factorised_ = true;
        return sign;
    }

    Array<double> solve(const Array<double>& right_side, int threads) {
        require(is_factorised_, "use of factors that were not made");
        const double* given = checked(right_side, {plan_.nodes, modes_.size()}, "right_side");
        Array<double> solution({plan_.nodes, modes_.size()});
        double* out = solution.mutable_data();
        {
            py::gil_scoped_release released;
            jacobian_->solve(given, out, threads);
        }
        return solution;
    }

    Array<double> mix(const Array<double>& phase) {
        require(has_slope_, "use of a slope that was not set");
        Array<double> current({count(plan_.nonlinear), py::ssize_t{modes_.size()}});
        jacobian_->mix(checked(phase, {plan_.nodes, modes_.size()}, "phase"),
                       current.mutable_data());
        return current;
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
        .def("rough_cost",
             [](const PumpPlan& plan) {
                 const Elimination& order = plan.elimination();
                 return py::make_tuple(order.slots, order.products);
             })
        .def("norms", norms)
        .def("sample_laws", sample_laws)
        .def("node_currents", node_currents)
        .def("mixing_blocks", mixing_blocks);
    py::class_<Factors>(module, "Factors")
        .def(py::init<const PumpPlan&, const std::string&, int, bool>(), py::keep_alive<1, 2>())
        .def("solve", &Factors::solve, py::arg("linear"), py::arg("slope"), py::arg("moment_of"),
             py::arg("moment_weight"), py::arg("right_sides"), py::arg("conjugate") = py::none())
        .def("solve_again", &Factors::solve_again);
    py::class_<Rough>(module, "Rough")
        .def(py::init<const PumpPlan&, const std::string&, const Array<int>&, int, bool, double>(),
             py::keep_alive<1, 2>())
        .def("set_linear", &Rough::set_linear)
        .def("set_slope", &Rough::set_slope)
        .def("factorise", &Rough::factorise, py::arg("threads") = 1)
        .def("solve", &Rough::solve, py::arg("right_side"), py::arg("threads") = 1)
        .def("mix", &Rough::mix);
    py::class_<Transform>(module, "Transform").def(py::init(&make_transform));
    module.def("turn", turn);
}

}  // namespace twpa::bind
