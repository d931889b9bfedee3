// Condenses inner nodes by series and parallel combination, so that a cell becomes one series
// branch and one shunt branch however many elements it is drawn with.
//
// See "The front" in docs/theory.md.
#pragma once

#include <vector>

#include "plan/levels.hpp"

namespace twpa {

// Parallel linear elements. Current per flux is K(ω) = 1/L − ω²C + jω·G + jω|ω|·C_loss, where
// ω is the signed angular frequency, G the conductance, and C_loss is C times its loss tangent.
// Two-level systems add two_level_loss·tanh(ħ|ω|/2kT) to C_loss.
struct Lumped {
    double inverse_inductance = 0, conductance = 0, capacitance = 0, capacitance_loss = 0;
    double two_level_loss = 0;
    bool lossy() const { return conductance != 0 || capacitance_loss != 0 || two_level_loss != 0; }
    bool is_static() const { return !lossy() && capacitance == 0; }
};

// A linear one-port: lumped elements, or two other parts combined.
struct Part {
    enum class Kind { lumped, series, parallel } kind = Kind::lumped;
    Lumped lumped;
    int first = -1, second = -1, depth = 0;
    bool lossy = false;
};

// A linear part put in series or in parallel with all that lies inside it.
struct Layer {
    bool in_series;
    int part;
};

// An ideal transformer in series with a branch, which then sees its own flux less `ratio` times
// that from node a to node b. A pair of coupled coils is one coil, and its leakage with such a tap.
struct Tap {
    int a = ground, b = ground;
    double ratio = 0;
    explicit operator bool() const { return ratio != 0; }
};

// A linear part, or one mixer (the pumped elements across a pair of nodes) wrapped in layers.
struct Branch {
    int a, b;
    int part = -1;
    int mixer = -1;
    double mixer_inverse_inductance = 0;  // of the linear inductors directly across the mixer
    std::vector<Layer> layers;            // from the mixer outwards
    bool lossy = false;
    Tap tap{};

    bool linear() const { return mixer < 0; }
    bool has_layer(bool in_series) const;
};

// All elements across one pair of nodes.
struct Edge {
    int a, b;
    Lumped lumped;
    int mixer;
    Tap tap{};
};

struct Reduced {
    std::vector<Part> parts;
    std::vector<Branch> branches;
    std::vector<bool> present;  // of each node
};

Reduced reduce(const std::vector<Edge>& edges, const std::vector<bool>& is_terminal);

}  // namespace twpa
