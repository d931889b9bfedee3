// Compiled once per instruction set, with PYTWPA_ISA naming that build's namespace.
#include "kernels/transient/stepper.hpp"

namespace twpa::transient::PYTWPA_ISA {

std::unique_ptr<Stepper> new_stepper(TransientPlan plan) {
    return std::make_unique<GaussStepper>(std::move(plan));
}

}  // namespace twpa::transient::PYTWPA_ISA
