#include "bind/common.hpp"

namespace twpa::bind {

namespace {

// A fit belongs to the build, and to the number of modes, that made it.
struct OwnedFit {
    const Determinant* maker;
    std::unique_ptr<LadderFit> fit;
};

class BoundDeterminant {
    const Complexes slopes_;
    const Array<int> harmonic_of_;
    SignalJob common_{};
    std::unique_ptr<Determinant> kernel_;

    SignalJob job_at(const Array<double>& omega, const Array<double>& growth_rate) const {
        SignalJob job = common_;
        job.frequencies = extent(omega, 0);
        require(job.frequencies > 0, "omega");
        job.omega = checked(omega, {job.frequencies, job.modes}, "omega");
        job.growth_rate = checked(growth_rate, {job.frequencies}, "growth_rate");
        return job;
    }

    py::tuple run(SignalJob job, const Complexes& tables, const OwnedFit* fit, int threads) const {
        require(!fit || fit->maker == kernel_.get(), "fit");
        job.tables = checked(tables, {job.frequencies, job.modes, job.plan->table_size}, "tables");
        Complexes logarithm(job.frequencies);
        Array<double> defect(job.frequencies);
        job.log_determinant = logarithm.mutable_data();
        job.defect = defect.mutable_data();
        {
            py::gil_scoped_release released;
            kernel_->evaluate(job, fit ? fit->fit.get() : nullptr, threads, check_signals);
        }
        return py::make_tuple(logarithm, defect);
    }

   public:
    BoundDeterminant(const SignalPlan& plan, const std::string& isa, const Complexes& slopes,
                     const Array<int>& harmonic_of, int centre, double growth_limit, int threads)
        : slopes_(slopes), harmonic_of_(harmonic_of) {
        common_.plan = &plan;
        common_.modes = extent(harmonic_of_, 0);
        common_.harmonics = extent(slopes_, 1);
        common_.slopes = checked(slopes_, {plan.mixers, common_.harmonics}, "slopes");
        common_.harmonic_of = checked(harmonic_of_, {common_.modes, common_.modes}, "harmonic_of");
        common_.centre = centre;
        common_.growth_limit = growth_limit;
        require_within(harmonic_of_, 0, common_.harmonics, "harmonic_of");
        const Kernels& kernels = kernels_named(isa);
        py::gil_scoped_release released;
        kernel_ = kernels.make_determinant(common_, threads, check_signals);
    }

    double roughness(const Array<double>& omega, const Array<double>& growth_rate,
                     int length) const {
        const SignalJob job = job_at(omega, growth_rate);
        require(length > 0, "length");
        py::gil_scoped_release released;
        return kernel_->roughness(job, length);
    }

    OwnedFit fit(const Array<double>& omega, const Array<double>& growth_rate, int length,
                 double tolerance) const {
        const SignalJob job = job_at(omega, growth_rate);
        require(length > 0, "length");
        py::gil_scoped_release released;
        return {kernel_.get(), kernel_->fit(job, length, tolerance, check_signals)};
    }

    py::tuple evaluate(const Array<double>& omega, const Array<double>& growth_rate,
                       const Complexes& tables, const OwnedFit* fit, int threads) const {
        return run(job_at(omega, growth_rate), tables, fit, threads);
    }

    // Also gives the flux that answers a unit current at each port and mode.
    py::tuple respond(const Array<double>& omega, const Array<double>& growth_rate,
                      const Complexes& tables, const OwnedFit* fit, int threads) const {
        SignalJob job = job_at(omega, growth_rate);
        const int rows = static_cast<int>(job.plan->ports.size()) * job.modes;
        for (int row = 0; row < rows; ++row) job.drives.push_back(row);
        job.noisy_slot.assign(rows, -1);
        Complexes response({job.frequencies, rows, rows});
        std::vector<double> growth(job.frequencies);
        job.response = response.mutable_data();
        job.growth = growth.data();
        const py::tuple found = run(job, tables, fit, threads);
        return py::make_tuple(found[0], found[1], response);
    }
};

}  // namespace

void bind_stability(py::module_& module) {
    const py::class_<OwnedFit> fit(module, "LadderFit");
    py::class_<BoundDeterminant>(module, "Determinant")
        .def(py::init<const SignalPlan&, const std::string&, const Complexes&, const Array<int>&,
                      int, double, int>(),
             py::keep_alive<1, 2>())
        .def("roughness", &BoundDeterminant::roughness)
        .def("fit", &BoundDeterminant::fit, py::keep_alive<0, 1>())
        .def("evaluate", &BoundDeterminant::evaluate)
        .def("respond", &BoundDeterminant::respond);
}

}  // namespace twpa::bind
