// Compiled once per instruction set, with PYTWPA_ISA naming that build's namespace.
#include "kernels/adjoint/adjoint.hpp"
#include "kernels/exercise.hpp"
#include "kernels/pump/laws.hpp"
#include "kernels/pump/newton.hpp"
#include "kernels/pump/rough.hpp"
#include "kernels/pump/turn.hpp"
#include "kernels/signal/scatter.hpp"
#include "kernels/stability/determinant.hpp"

#define PYTWPA_QUOTE(name) #name
#define PYTWPA_NAME(name) PYTWPA_QUOTE(name)

namespace twpa::PYTWPA_ISA {

// Both are in survey/survey.cpp.
namespace single {
bool survey(const SurveyJob& job, int threads, const Poll& poll);
}
namespace precise {
bool survey(const SurveyJob& job, int threads, const Poll& poll);
}

extern const Kernels kernels;
const Kernels kernels{PYTWPA_NAME(PYTWPA_ISA),
                      lanes,
                      scatter,
                      single::survey,
                      precise::survey,
                      sample_laws,
                      solve_newton,
                      solve_again,
                      make_rough,
                      turn,
                      differentiate,
                      make_determinant,
                      exercise};

}  // namespace twpa::PYTWPA_ISA
