#include "bind/common.hpp"

namespace twpa::bind {

const Kernels& kernels_named(const std::string& name) {
    static const auto available = available_kernels();
    for (const Kernels* kernels : available)
        if (name == kernels->name) return *kernels;
    throw std::invalid_argument("this processor cannot run the instruction set " + name);
}

}  // namespace twpa::bind

PYBIND11_MODULE(_core, module) {
    using namespace twpa::bind;
    module.def("instruction_sets", [] {
        std::vector<std::pair<std::string, int>> found;
        for (const auto* kernels : twpa::available_kernels())
            found.emplace_back(kernels->name, kernels->lanes);
        return found;
    });
    module.def("exercise",
               [](const std::string& isa, const std::string& kernel, int size, int repeats) {
                   require(size > 0, "size");
                   return kernels_named(isa).exercise(kernel, size, repeats);
               });
    bind_pump(module);
    bind_signal(module);
    bind_survey(module);
    bind_adjoint(module);
    bind_stability(module);
    bind_transient(module);
}
