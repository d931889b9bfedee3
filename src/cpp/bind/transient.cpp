#include <chrono>

#include "bind/common.hpp"
#include "plan/transient_plan.hpp"

namespace twpa::transient {

namespace {

using namespace bind;

// Reads the arrays of a plan by name, and checks their shapes and every index in them.
class PlanReader {
    const py::dict& arrays_;

   public:
    explicit PlanReader(const py::dict& arrays) : arrays_(arrays) {}

    template <class T>
    T value(const char* name) const {
        return arrays_[name].cast<T>();
    }

    std::vector<double> numbers(const char* name, std::initializer_list<py::ssize_t> shape) const {
        const auto array = value<Array<double>>(name);
        const double* values = checked(array, shape, name);
        return {values, values + array.size()};
    }

    std::vector<int> indices(const char* name, std::initializer_list<py::ssize_t> shape,
                             std::size_t end) const {
        const auto array = value<Array<int>>(name);
        const int* values = checked(array, shape, name);
        require_within(array, 0, static_cast<py::ssize_t>(end), name);
        return {values, values + array.size()};
    }

    std::vector<Four> fours(const char* name, py::ssize_t rows = any_size) const {
        const std::vector<double> flat = numbers(name, {rows, stages});
        std::vector<Four> found(flat.size() / stages);
        for (std::size_t i = 0; i < flat.size(); ++i) found[i / stages][i % stages] = flat[i];
        return found;
    }

    Four four(const char* name) const {
        const std::vector<double> flat = numbers(name, {stages});
        return {flat[0], flat[1], flat[2], flat[3]};
    }

    FourByFour matrix(const char* name) const {
        const std::vector<Four> rows = fours(name, stages);
        FourByFour columns;
        for (int i = 0; i < stages; ++i)
            for (int j = 0; j < stages; ++j) columns[j][i] = rows[i][j];
        return columns;
    }

    std::vector<Edge> edges(const char* pairs, const char* values, int ends) const {
        const std::vector<int> nodes = indices(pairs, {any_size, 2}, ends);
        const auto count = static_cast<py::ssize_t>(nodes.size() / 2);
        const auto weights = values ? numbers(values, {count}) : std::vector<double>(count);
        std::vector<Edge> found;
        for (py::ssize_t k = 0; k < count; ++k)
            found.push_back({nodes[2 * k], nodes[2 * k + 1], weights[k]});
        return found;
    }
};

template <class T>
py::ssize_t length(const std::vector<T>& items) {
    return static_cast<py::ssize_t>(items.size());
}

void read_constants(const PlanReader& read, TransientPlan& plan) {
    plan.to_stages = read.matrix("to_stages");
    plan.to_modes = read.matrix("to_modes");
    plan.advance = read.matrix("advance");
    plan.from_last = read.matrix("from_last");
    plan.from_before = read.matrix("from_before");
    plan.rate = read.four("rate");
    plan.rate_squared = read.four("rate_squared");
    plan.tolerance = read.value<double>("tolerance");
    plan.most_iterations = read.value<int>("most_iterations");
}

void read_linear_parts(const PlanReader& read, TransientPlan& plan) {
    const int unknowns = plan.unknowns, ends = unknowns + 1;
    plan.ground_capacitance = read.numbers("ground_capacitance", {unknowns});
    plan.capacitors = read.edges("capacitor_nodes", "capacitances", ends);
    plan.conductances = read.edges("conductance_entries", "conductances", ends);
    plan.sources = read.edges("sources", nullptr, ends);
    plan.probes = read.edges("probes", nullptr, ends);

    for (const py::dict& arrays : read.value<std::vector<py::dict>>("delays")) {
        const PlanReader line(arrays);
        const std::vector<int> at = line.indices("unknowns", {4}, ends);
        plan.delays.push_back({at[0], at[1], at[2], at[3], line.matrix("from_older"),
                               line.matrix("from_newer"), line.fours("history")});
        require(plan.delays.back().history.size() >= 2, "history");
    }
}

void read_dielectrics(const PlanReader& read, TransientPlan& plan) {
    for (const py::dict& arrays : read.value<std::vector<py::dict>>("dielectrics")) {
        const PlanReader own(arrays);
        Dielectric& dielectric = plan.dielectrics.emplace_back();
        dielectric.edges = own.edges("nodes", "losses", plan.unknowns + 1);
        for (const py::dict& each : own.value<std::vector<py::dict>>("banks")) {
            const PlanReader bank(each);
            dielectric.banks.push_back(
                {bank.matrix("in"), bank.matrix("out"), bank.four("keep"), bank.four("cross")});
        }
        dielectric.direct = own.four("direct");
        dielectric.relaxed =
            own.fours("relaxed", length(dielectric.edges) * length(dielectric.banks));
    }
}

void read_saturation(const PlanReader& read, TransientPlan& plan) {
    const auto arrays = read.value<py::dict>("saturation");
    if (arrays.empty()) return;
    require(!plan.dielectrics.empty(), "dielectrics");
    const PlanReader own(arrays);
    Saturation& saturation = plan.saturation;
    saturation.edges = own.edges("nodes", "losses", plan.unknowns + 1);
    const py::ssize_t edges = length(saturation.edges);
    saturation.per_critical = own.numbers("per_critical", {edges});
    for (const py::dict& each : own.value<std::vector<py::dict>>("banks")) {
        const PlanReader bank(each);
        saturation.banks.push_back({{bank.matrix("expect_real"), bank.matrix("expect_imaginary")},
                                    {bank.matrix("learn_real"), bank.matrix("learn_imaginary")},
                                    {bank.matrix("draw_real"), bank.matrix("draw_imaginary")},
                                    {bank.four("turn_real"), bank.four("turn_imaginary")}});
    }
    saturation.to_rates = own.matrix("to_rates");
    saturation.phasors = own.fours("phasors", 2 * edges * length(saturation.banks));
}

void read_elements(const PlanReader& read, TransientPlan& plan) {
    const auto laws = read.value<std::vector<int>>("laws");
    const py::ssize_t kinds = length(laws);
    const auto series = read.numbers("series", {kinds, 2 * series_terms});
    const auto about = read.numbers("expansions", {kinds, 5});
    plan.odd = true;
    for (py::ssize_t k = 0; k < kinds; ++k) {
        const double *p = &about[5 * k], *terms = &series[2 * series_terms * k];
        ElementKind kind{1 / p[0], {}, {}, p[1], p[2], p[3], p[4], laws[k]};
        for (int n = 0; n < series_terms; ++n) {
            kind.even[n] = terms[2 * n];
            kind.odd[n] = terms[2 * n + 1];
            plan.odd = plan.odd && kind.even[n] == 0;
        }
        plan.kinds.push_back(kind);
    }
    plan.parameter_count = read.value<int>("parameter_count");
    require(plan.parameter_count >= 3, "parameter_count");
    plan.law_parameters = read.numbers("law_parameters", {kinds, plan.parameter_count});
    const std::vector<Edge> pairs = read.edges("element_nodes", nullptr, plan.unknowns + 1);
    const std::vector<int> kind_of = read.indices("kind_of", {length(pairs)}, laws.size());
    for (std::size_t e = 0; e < pairs.size(); ++e)
        plan.elements.push_back({pairs[e].a, pairs[e].b, kind_of[e]});
    plan.last_phase = read.fours("last_phase", length(plan.elements));
    plan.before_phase = read.fours("before_phase", length(plan.elements));
    // The padding joins ground to itself.
    while (plan.elements.size() % element_batch) {
        plan.elements.push_back({plan.unknowns, plan.unknowns, 0});
        plan.last_phase.push_back({});
        plan.before_phase.push_back({});
    }
}

void read_factors(const PlanReader& read, TransientPlan& plan) {
    plan.coefficients = read.fours("coefficients");
    const std::size_t table = plan.coefficients.size(), ends = plan.unknowns + 1;
    const auto forward = read.indices("forward", {any_size, 5}, 2 * ends + plan.elements.size());
    const auto by = read.indices("forward_by", {length(forward) / 5}, table);
    for (std::size_t k = 0; k < by.size(); ++k) {
        const int* at = &forward[5 * k];
        plan.forward.push_back({at[0], at[1], at[2], at[3], at[4], by[k]});
    }
    const auto backward = read.indices("backward", {any_size, 2}, ends);
    const auto both = read.indices("backward_by", {length(backward) / 2, 2}, table);
    for (std::size_t k = 0; k < both.size(); k += 2)
        plan.backward.push_back({backward[k], backward[k + 1], both[k], both[k + 1]});
}

class Transient {
    std::unique_ptr<Stepper> stepper_;
    py::ssize_t unknowns_, sources_, probes_;

   public:
    Transient(const std::string& isa, const py::dict& arrays) {
        const PlanReader read(arrays);
        TransientPlan plan{};
        plan.state = read.fours("state");
        plan.unknowns = static_cast<int>(plan.state.size());
        read_constants(read, plan);
        read_linear_parts(read, plan);
        read_dielectrics(read, plan);
        read_saturation(read, plan);
        read_elements(read, plan);
        read_factors(read, plan);
        unknowns_ = plan.unknowns;
        sources_ = length(plan.sources);
        probes_ = length(plan.probes);
        stepper_ = make_stepper(kernels_named(isa).name, std::move(plan));
    }

    // Steps until the sources or a short time run out, so that the caller can see Ctrl-C. Returns
    // the probes of the steps that were taken, and whether the next one failed.
    py::tuple advance(const Array<double>& sources) {
        const double* in = checked(sources, {any_size, sources_, stages}, "sources");
        const py::ssize_t steps = sources.shape(0);
        Array<double> probes({steps, probes_, py::ssize_t{stages}});
        double* out = probes.mutable_data();
        py::ssize_t done = 0;
        bool failed = false;
        {
            py::gil_scoped_release released;
            const auto until = std::chrono::steady_clock::now() + Worker::poll_interval;
            while (done < steps && (!done || std::chrono::steady_clock::now() < until)) {
                failed =
                    !stepper_->step(in + done * sources_ * stages, out + done * probes_ * stages);
                if (failed) break;
                ++done;
            }
        }
        return py::make_tuple(probes[py::slice(0, done, 1)], failed);
    }

    Array<double> modes() const {
        Array<double> values({unknowns_, py::ssize_t{stages}});
        stepper_->read_modes(values.mutable_data());
        return values;
    }

    std::vector<std::tuple<long long, int, int>> slips() const {
        std::vector<std::tuple<long long, int, int>> found;
        for (const Slip& slip : stepper_->slips)
            found.emplace_back(slip.step, slip.stage, slip.element);
        return found;
    }

    double unexpected_voltage() const { return stepper_->unexpected_voltage(); }
    long long steps() const { return stepper_->steps; }
    long long iterations() const { return stepper_->iterations; }
};

}  // namespace

}  // namespace twpa::transient

namespace twpa::bind {

void bind_transient(py::module_& module) {
    using transient::Transient;
    py::class_<Transient>(module, "Transient")
        .def(py::init<const std::string&, const py::dict&>())
        .def("advance", &Transient::advance)
        .def("modes", &Transient::modes)
        .def("slips", &Transient::slips)
        .def_property_readonly("unexpected_voltage", &Transient::unexpected_voltage)
        .def_property_readonly("steps", &Transient::steps)
        .def_property_readonly("iterations", &Transient::iterations);
}

}  // namespace twpa::bind
