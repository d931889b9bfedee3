cmake_minimum_required(VERSION 3.18...3.31)
project(pytwpa LANGUAGES CXX)

option(PYTWPA_WERROR "Treat compiler warnings as errors" OFF)
option(PYTWPA_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(PYTWPA_PORTABLE "Build only the kernels that use no intrinsics" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

include_directories(src/cpp)
if(MSVC)
  add_compile_options(/W3 /utf-8 $<$<BOOL:${PYTWPA_WERROR}>:/WX>)
  set(avx2_flags /arch:AVX2)
  set(avx512_flags /arch:AVX512)
else()
  # The kernels read single lanes of their vectors through double pointers.
  add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -fno-strict-aliasing
                      $<$<BOOL:${PYTWPA_WERROR}>:-Werror>)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags -mavx2 -mfma -mavx512f)
endif()
if(PYTWPA_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O0 -g1)
  add_compile_definitions(PYTWPA_SANITIZE)
  add_link_options(-fsanitize=address,undefined)
endif()

set(bindings src/cpp/bind/module.cpp src/cpp/bind/pump.cpp src/cpp/bind/signal.cpp src/cpp/bind/survey.cpp
  src/cpp/bind/adjoint.cpp src/cpp/bind/stability.cpp src/cpp/bind/transient.cpp)
# NO_EXTRAS turns off link-time optimisation, which could move wide instructions into shared code.
pybind11_add_module(_core NO_EXTRAS
  ${bindings}
  src/cpp/plan/adjoint_plan.cpp src/cpp/plan/levels.cpp src/cpp/plan/reduction.cpp
  src/cpp/plan/pump_plan.cpp src/cpp/plan/signal_plan.cpp src/cpp/plan/twins.cpp
  src/cpp/plan/transient_plan.cpp src/cpp/plan/elimination.cpp
  src/cpp/dispatch.cpp src/cpp/residual.cpp)
target_link_libraries(_core PRIVATE Threads::Threads)
# pybind11's headers take far longer to compile than the bindings, so they are compiled once.
set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
set_source_files_properties(${bindings} PROPERTIES UNITY_GROUP bindings)

set(instruction_sets baseline)
if(PYTWPA_PORTABLE)
  add_compile_definitions(PYTWPA_PORTABLE)
elseif(PYTWPA_SANITIZE)
  # The kernels have one source, so the baseline stands for all, at a third of the time.
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND instruction_sets avx2 avx512)
  target_compile_definitions(_core PRIVATE PYTWPA_HAS_X86_BUILDS)
endif()

# The linker keeps the first copy of an inline function that several builds share, so the builds
# are linked after the common code, narrowest first.
foreach(isa IN LISTS instruction_sets)
  add_library(kernels_${isa} STATIC src/cpp/kernels/kernels.cpp)
  # A time step has four stages, which a wider vector than AVX2's could not fill.
  if(NOT isa STREQUAL avx512)
    target_sources(kernels_${isa} PRIVATE src/cpp/kernels/transient/transient.cpp)
  endif()
  target_compile_definitions(kernels_${isa} PRIVATE PYTWPA_ISA=${isa})
  add_library(survey_${isa} STATIC src/cpp/kernels/survey/survey.cpp)
  target_compile_definitions(survey_${isa} PRIVATE PYTWPA_ISA=${isa}::single PYTWPA_SINGLE)
  add_library(leaps_${isa} STATIC src/cpp/kernels/survey/survey.cpp)
  target_compile_definitions(leaps_${isa} PRIVATE PYTWPA_ISA=${isa}::precise)
  foreach(library kernels_${isa} survey_${isa} leaps_${isa})
    target_compile_options(${library} PRIVATE ${${isa}_flags} $<$<BOOL:${PYTWPA_SANITIZE}>:-Og>)
    target_link_libraries(_core PRIVATE ${library})
  endforeach()
endforeach()

install(TARGETS _core DESTINATION pytwpa)
