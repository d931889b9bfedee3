// Shared by the binding files: checked arrays, the chosen kernels, and Ctrl-C.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <initializer_list>
#include <stdexcept>
#include <string>

#include "kernels.hpp"

namespace twpa::bind {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Complexes = Array<std::complex<double>>;

constexpr py::ssize_t any_size = -1;

inline void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(std::string("pytwpa._core: bad ") + what);
}

template <class T>
const T* checked(const Array<T>& array, std::initializer_list<py::ssize_t> shape,
                 const char* name) {
    require(array.ndim() == static_cast<py::ssize_t>(shape.size()), name);
    py::ssize_t axis = 0;
    for (py::ssize_t size : shape) {
        require(size == any_size || array.shape(axis) == size, name);
        ++axis;
    }
    return array.data();
}

inline void require_within(const Array<int>& indices, int least, py::ssize_t end,
                           const char* name) {
    const int* values = indices.data();
    require(
        std::all_of(values, values + indices.size(), [&](int i) { return i >= least && i < end; }),
        name);
}

inline std::vector<int> node_list(const Array<int>& indices, int nodes) {
    require_within(indices, ground, nodes, "node");
    return {indices.data(), indices.data() + indices.size()};
}

inline int extent(const py::array& array, int axis) { return static_cast<int>(array.shape(axis)); }

inline void check_signals(std::size_t) {
    py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

// Looks for Ctrl-C, and tells `progress` what is done unless it is None. It must outlive the poll.
inline Poll reporting_to(const py::object& progress) {
    return [&progress](std::size_t done) {
        check_signals(done);
        py::gil_scoped_acquire gil;
        if (!progress.is_none()) progress(done);
    };
}

const Kernels& kernels_named(const std::string& name);
void bind_adjoint(py::module_& module);
void bind_pump(py::module_& module);
void bind_signal(py::module_& module);
void bind_stability(py::module_& module);
void bind_survey(py::module_& module);
void bind_transient(py::module_& module);

}  // namespace twpa::bind
