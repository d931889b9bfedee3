#include "survey.hpp"

#include <optional>

#include "bind/common.hpp"

namespace twpa::bind {

namespace {

using Singles = Array<std::complex<float>>;

// Whether the circuit is one ladder, with linear shunts and one grounded port at each end.
bool is_chain(const SignalPlan& plan) {
    const int last = plan.levels.count() - 1;
    if (last < 1 || plan.ports.size() != 2 || !plan.scatterers.empty()) return false;
    for (const Port& port : plan.ports)
        if (port.a != ground && port.b != ground) return false;
    for (int level = 0; level <= last; ++level) {
        const Stage& stage = plan.stages[level];
        const int series = level < last, ports = level == 0 || level == last;
        if (plan.levels.width(level) != 1 || stage.ports.size() != ports ||
            stage.branches.size() < series)
            return false;
        for (int i = stage.branches.begin; i < stage.branches.end; ++i) {
            const Branch& branch = plan.branches[i];
            const bool is_shunt = branch.a == ground || branch.b == ground;
            if (branch.tap || is_shunt != (i < stage.branches.end - series) ||
                (is_shunt && !branch.linear()))
                return false;
        }
    }
    return true;
}

// `drives` are end · kept + sideband.
py::tuple survey(const SignalPlan& plan, const std::string& isa, const Array<double>& omega,
                 const Complexes& loads, const Singles& slopes,
                 const std::optional<Singles>& changes, const Array<int>& harmonic_of,
                 bool is_mirrored, const Array<bool>& is_far, const Array<int>& drives, int outputs,
                 const Array<int>& pairs, int threads, const py::object& progress) {
    const int frequencies = extent(omega, 0), modes = extent(omega, 1),
              kept = extent(harmonic_of, 1), harmonics = extent(slopes, 1);
    const int columns = extent(drives, 0), pair_count = extent(pairs, 0);
    require(is_chain(plan), "plan");
    require(0 < kept && kept <= modes, "harmonic_of");
    require(0 < outputs && outputs < columns && pair_count > 0, "outputs");
    require_within(harmonic_of, 0, harmonics, "harmonic_of");
    require_within(drives, 0, 2 * kept, "drives");
    require_within(pairs, 0, columns, "pairs");
    std::vector<SurveyJob::Drive> by_column;
    for (int j = 0; j < columns; ++j)
        by_column.push_back({drives.at(j) / kept, drives.at(j) % kept});
    std::vector<std::array<int, 2>> by_pair;
    int unpriced = outputs;
    for (int p = 0; p < pair_count; ++p) {
        require(pairs.at(p, 0) < outputs, "pairs");
        by_pair.push_back({pairs.at(p, 0), pairs.at(p, 1)});
        unpriced = std::min({unpriced, pairs.at(p, 0), pairs.at(p, 1)});
    }
    Complexes flux({frequencies, outputs, 2, kept}),
        dissipation({frequencies, outputs, outputs, kept}),
        effects({frequencies, pair_count, modes - kept + 1});
    Array<double> drift(frequencies), rebases(frequencies);
    const SurveyJob job{&plan,
                        frequencies,
                        kept,
                        modes - kept,
                        harmonics,
                        is_mirrored,
                        checked(is_far, {kept}, "is_far"),
                        checked(omega, {frequencies, modes}, "omega"),
                        checked(loads, {frequencies, 2, modes}, "loads"),
                        checked(slopes, {plan.mixers, harmonics}, "slopes"),
                        changes ? checked(*changes, {plan.mixers, harmonics}, "changes") : nullptr,
                        checked(harmonic_of, {modes, kept}, "harmonic_of"),
                        by_column,
                        outputs,
                        unpriced,
                        by_pair,
                        flux.mutable_data(),
                        dissipation.mutable_data(),
                        effects.mutable_data(),
                        drift.mutable_data(),
                        rebases.mutable_data()};
    const Kernels& kernels = kernels_named(isa);
    const Poll poll = reporting_to(progress);
    {
        py::gil_scoped_release released;
        kernels.survey(job, threads, poll);
    }
    return py::make_tuple(flux, dissipation, effects, drift, rebases);
}

}  // namespace

void bind_survey(py::module_& module) {
    module.def("is_chain", is_chain);
    module.def("survey", survey);
}

}  // namespace twpa::bind
