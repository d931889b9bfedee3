#include "plan/transient_plan.hpp"

#include <utility>

namespace twpa::transient {

namespace baseline {
std::unique_ptr<Stepper> new_stepper(TransientPlan plan);
}
#if defined(PYTWPA_HAS_X86_BUILDS)
namespace avx2 {
std::unique_ptr<Stepper> new_stepper(TransientPlan plan);
}
#endif

// Four stages fill an AVX2 vector, so that build serves AVX-512 too.
std::unique_ptr<Stepper> make_stepper([[maybe_unused]] const std::string& instruction_set,
                                      TransientPlan plan) {
#if defined(PYTWPA_HAS_X86_BUILDS)
    if (instruction_set != "baseline") return avx2::new_stepper(std::move(plan));
#endif
    return baseline::new_stepper(std::move(plan));
}

}  // namespace twpa::transient
