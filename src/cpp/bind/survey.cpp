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
std::vector<SurveyJob::Drive> drives_of(const Array<int>& drives, int kept) {
    require_within(drives, 0, 2 * kept, "drives");
    std::vector<SurveyJob::Drive> by_column;
    for (int j = 0; j < extent(drives, 0); ++j)
        by_column.push_back({drives.at(j) / kept, drives.at(j) % kept});
    return by_column;
}

// A job with the arrays that both precisions read and write.
struct Prepared {
    SurveyJob job{};
    Complexes flux, dissipation;
    Array<double> drift, leap_error, rebases;

    template <class Slopes>
    Prepared(const SignalPlan& plan, const Array<double>& omega, const Complexes& loads,
             const Slopes& slopes, const Array<int>& harmonic_of, const Array<bool>& is_far,
             const Array<int>& drives, int outputs) {
        const int frequencies = extent(omega, 0), modes = extent(omega, 1),
                  kept = extent(harmonic_of, 1), harmonics = extent(slopes, 1);
        require(is_chain(plan), "plan");
        require(0 < kept && kept <= modes, "harmonic_of");
        require_within(harmonic_of, 0, harmonics, "harmonic_of");
        job.plan = &plan;
        job.frequencies = frequencies;
        job.kept = kept;
        job.omitted = modes - kept;
        job.harmonics = harmonics;
        job.is_far = checked(is_far, {kept}, "is_far");
        job.omega = checked(omega, {frequencies, modes}, "omega");
        job.loads = checked(loads, {frequencies, 2, modes}, "loads");
        job.slopes = checked(slopes, {plan.mixers, harmonics}, "slopes");
        job.harmonic_of = checked(harmonic_of, {modes, kept}, "harmonic_of");
        job.drives = drives_of(drives, kept);
        job.outputs = job.unpriced = outputs;
        flux = Complexes({frequencies, outputs, 2, kept});
        dissipation = Complexes({frequencies, outputs, outputs, kept});
        drift = Array<double>(frequencies);
        leap_error = Array<double>(frequencies);
        rebases = Array<double>(frequencies);
        job.flux = flux.mutable_data();
        job.dissipation = dissipation.mutable_data();
        job.drift = drift.mutable_data();
        job.leap_error = leap_error.mutable_data();
        job.rebases = rebases.mutable_data();
        std::fill_n(job.drift, frequencies, 0.0);
    }

    bool run(decltype(Kernels::survey) kernel, int threads, const py::object& progress) const {
        const Poll poll = reporting_to(progress);
        py::gil_scoped_release released;
        return kernel(job, threads, poll);
    }
};

py::tuple survey(const SignalPlan& plan, const std::string& isa, const Array<double>& omega,
                 const Complexes& loads, const Singles& slopes,
                 const std::optional<Singles>& changes, const Array<int>& harmonic_of,
                 bool is_mirrored, const Array<bool>& is_far, const Array<int>& drives, int outputs,
                 const Array<int>& pairs, double most_leap_error, int threads,
                 const py::object& progress) {
    const int pair_count = extent(pairs, 0);
    require(0 < outputs && outputs < extent(drives, 0) && pair_count > 0, "outputs");
    Prepared prepared(plan, omega, loads, slopes, harmonic_of, is_far, drives, outputs);
    SurveyJob& job = prepared.job;
    job.is_mirrored = is_mirrored;
    job.most_leap_error = most_leap_error;
    if (changes) job.changes = checked(*changes, {plan.mixers, job.harmonics}, "changes");
    require_within(pairs, 0, job.columns(), "pairs");
    for (int p = 0; p < pair_count; ++p) {
        require(pairs.at(p, 0) < outputs, "pairs");
        job.pairs.push_back({pairs.at(p, 0), pairs.at(p, 1)});
        job.unpriced = std::min({job.unpriced, pairs.at(p, 0), pairs.at(p, 1)});
    }
    Complexes effects({job.frequencies, pair_count, job.omitted + 1});
    job.effects = effects.mutable_data();
    prepared.run(kernels_named(isa).survey, threads, progress);
    return py::make_tuple(prepared.flux, prepared.dissipation, effects, prepared.drift,
                          prepared.leap_error, prepared.rebases);
}

// All of S for sidebands that are their own mirror image, and the losses of the `noisy` outputs.
std::optional<py::tuple> leap(const SignalPlan& plan, const std::string& isa,
                              const Array<double>& omega, const Complexes& loads,
                              const Complexes& slopes, const Array<int>& harmonic_of,
                              const Array<int>& noisy, int threads, const py::object& progress) {
    const int kept = extent(omega, 1);
    require(extent(harmonic_of, 1) == kept, "harmonic_of");
    Array<bool> is_far(kept);  // none is, so that no impedance is held down
    std::fill_n(is_far.mutable_data(), kept, false);
    Prepared prepared(plan, omega, loads, slopes, harmonic_of, is_far, noisy, extent(noisy, 0));
    Complexes flux({prepared.job.frequencies, 2 * kept, 2, kept});
    prepared.job.is_mirrored = true;
    prepared.job.most_leap_error = 1e-9;  // more would fail the commutation check
    prepared.job.all_flux = flux.mutable_data();
    if (!prepared.run(kernels_named(isa).leap, threads, progress)) return std::nullopt;
    return py::make_tuple(flux, prepared.dissipation, prepared.drift);
}

}  // namespace

void bind_survey(py::module_& module) {
    module.def("is_chain", is_chain);
    module.def("is_mostly_fixed", is_mostly_fixed);
    module.def("survey", survey);
    module.def("leap", leap);
}

}  // namespace twpa::bind
